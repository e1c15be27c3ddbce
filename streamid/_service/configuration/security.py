"""TLS and SASL towards Kafka: the settings, and what every client makes of them."""

from __future__ import annotations

import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, SecretStr

from streamid._core.errors import SettingsError

# A configuration file is copied and shown too readily to hold these.
_KAFKA_SECRETS = ("kafka_password", "kafka_key_password")
SECRETS = (*_KAFKA_SECRETS, "http_token")
FILES = (
    *("kafka_ca_file", "kafka_cert_file", "kafka_key_file", "http_cert_file", "http_key_file"),
    *(f"{secret}_file" for secret in SECRETS),
)


class SecurityConfig(BaseModel):
    """A part of the service's configuration."""

    kafka_tls: bool = Field(False, description="Implied by an authority's or a client's certificate.")
    kafka_ca_file: Path | None = Field(None, description="The authorities to trust. Unset: the system's.")
    kafka_cert_file: Path | None = Field(None, description="The client's certificate.")
    kafka_key_file: Path | None = Field(None, description="Its key, unless that is in the same file.")
    kafka_key_password: SecretStr | None = None
    kafka_key_password_file: Path | None = None
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    kafka_username: str | None = Field(None, min_length=1)
    kafka_password: SecretStr | None = None
    kafka_password_file: Path | None = None


def security_options(config: SecurityConfig) -> dict[str, Any]:
    """aiokafka's arguments. The files are read at each call, so a new connection has renewed ones."""
    if problems := list(_contradictions(config)):
        raise SettingsError("\n".join(problems))
    tls = config.kafka_tls or config.kafka_ca_file or config.kafka_cert_file
    options: dict[str, Any] = {"security_protocol": "SSL" if tls else "PLAINTEXT"}
    if tls:
        options["ssl_context"] = _tls_context(config)
    if config.kafka_sasl_mechanism:
        options |= {
            "security_protocol": f"SASL_{options['security_protocol']}",
            "sasl_mechanism": config.kafka_sasl_mechanism,
            "sasl_plain_username": config.kafka_username,
            "sasl_plain_password": _secret(config, "kafka_password"),
        }
    return options


def _contradictions(config: SecurityConfig) -> Iterator[str]:
    given = {name for name in SecurityConfig.model_fields if getattr(config, name)}
    password = {"kafka_password", "kafka_password_file"}
    for secret in _KAFKA_SECRETS:
        if {secret, f"{secret}_file"} <= given:
            yield f"{secret}_file: STREAMID_{secret.upper()} is set too; keep one of the two"
    if "kafka_sasl_mechanism" in given:
        if "kafka_username" not in given:
            yield "kafka_sasl_mechanism: it needs kafka_username"
        if not given & password:
            yield "kafka_sasl_mechanism: it needs STREAMID_KAFKA_PASSWORD or kafka_password_file"
    elif unused := given & {"kafka_username", *password}:
        yield f"{min(unused)}: it needs kafka_sasl_mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512"
    if "kafka_cert_file" not in given and (unused := {name for name in given if "_key_" in name}):
        yield f"{min(unused)}: it needs kafka_cert_file"


def _tls_context(config: SecurityConfig) -> ssl.SSLContext:
    for name in ("kafka_ca_file", "kafka_cert_file", "kafka_key_file"):
        if getattr(config, name):
            _read(config, name)  # OpenSSL would not say which file is missing
    try:
        context = ssl.create_default_context(cafile=config.kafka_ca_file)
    except ssl.SSLError:
        raise SettingsError(f"kafka_ca_file: {config.kafka_ca_file} holds no PEM certificate") from None
    if config.kafka_cert_file:
        # With no password at all, OpenSSL would wait for one on the terminal.
        password = _secret(config, "kafka_key_password") or ""
        try:
            context.load_cert_chain(config.kafka_cert_file, config.kafka_key_file, password)
        except (ssl.SSLError, ValueError):
            key = config.kafka_key_file or config.kafka_cert_file
            raise SettingsError(
                f"kafka_cert_file: {config.kafka_cert_file} and the key in {key} cannot be used: they "
                "must be PEM and belong together, and an encrypted key needs its password"
            ) from None
    return context


def _secret(config: SecurityConfig, name: str) -> str | None:
    given: SecretStr | None = getattr(config, name)
    if given is None and getattr(config, f"{name}_file") is None:
        return None
    try:
        if given is not None:
            return given.get_secret_value().encode().decode()
        secret = _read(config, f"{name}_file").decode("utf-8-sig").rstrip("\r\n")
    except UnicodeError:
        raise SettingsError(f"{name}: it should be UTF-8") from None
    if not secret:
        raise SettingsError(f"{name}_file: the file is empty")
    return secret


def _read(config: SecurityConfig, name: str) -> bytes:
    path: Path = getattr(config, name)
    try:
        return path.read_bytes()
    except OSError as error:
        # The path is left out where it may be the password itself, given under the wrong name.
        shown = "the file" if "password" in name else path
        raise SettingsError(f"{name}: {shown} cannot be read: {error.strerror}") from None
