"""Why no connection could be made. aiokafka gives one and the same error for every cause."""

from __future__ import annotations

import asyncio
import ssl
from typing import Any

from aiokafka import errors
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest

from streamid._service.configuration.config import Config, split_address
from streamid._service.configuration.security import security_options

TIMEOUT_S = 3.0


class RefusedError(errors.KafkaError):  # type: ignore[misc]
    """A broker is there, but does not let this client in."""

    def __str__(self) -> str:
        return str(self.args[0])


async def refusal(config: Config) -> RefusedError | None:
    """What a broker objects to, or None if none is there to object."""
    options = security_options(config)
    causes = await asyncio.gather(*(_cause(address, options) for address in config.bootstrap.split(",")))
    return next((RefusedError(cause) for cause in causes if cause), None)


async def _cause(address: str, options: dict[str, Any]) -> str | None:
    try:
        async with asyncio.timeout(TIMEOUT_S):
            connection = await create_conn(*split_address(address), client_id="streamid", **options)
            try:
                await connection.send(MetadataRequest([]))
            finally:
                connection.close()
    except errors.SaslAuthenticationFailed:
        return f"{address} does not accept the user name and password"
    except errors.UnsupportedSaslMechanismError:
        return f"{address} does not offer {options['sasl_mechanism']}; check kafka_sasl_mechanism"
    except errors.IllegalSaslStateError:
        return f"{address} does not use SASL; unset kafka_sasl_mechanism"
    except ssl.SSLCertVerificationError as error:
        return f"the certificate of {address} is not trusted ({error.verify_message}); check kafka_ca_file"
    except (ssl.SSLError, ConnectionResetError, errors.KafkaError):
        return (
            f"{address} closes the connection; check whether it expects TLS, a client certificate or SASL "
            f"(this client uses {options['security_protocol']})"
        )
    except OSError:
        pass
    return None
