"""Where a C37.118 stream comes from."""

from __future__ import annotations

import re
from typing import NamedTuple

from streamid._core.errors import SettingsError
from streamid._service.configuration.config import split_address

DEFAULT_ID_CODE = 1

_COMMANDED = re.compile(r"(tcp|udp)://([^/?]+)(?:/([0-9]{0,9}))?(?:\?listen=(.+))?", re.IGNORECASE)
_FORMS = "tcp://HOST:PORT/ID, udp://HOST:PORT/ID or listen://ADDRESS:PORT"


class Address(NamedTuple):
    """`device` takes the commands, if any are to be sent, and datagrams arrive at `listen`."""

    text: str
    device: tuple[str, int] | None
    tcp: bool = False
    id_code: int = DEFAULT_ID_CODE
    listen: tuple[str, int] | None = None


def parse_address(text: str) -> Address:
    """
    >>> parse_address("tcp://pdc:4712/60?listen=0.0.0.0:4713")[1:]
    (('pdc', 4712), True, 60, ('0.0.0.0', 4713))
    """
    if text.casefold().startswith("listen://"):
        return Address(text, None, listen=_host_and_port(text, text.partition("://")[2]))
    found = _COMMANDED.fullmatch(text)
    if not found:
        raise SettingsError(f"{text}: a source should be {_FORMS}")
    scheme, device, id_code, listen = found.groups()
    if id_code and int(id_code) > 0xFFFF:
        raise SettingsError(f"{text}: an ID code is at most 65535")
    return Address(
        text,
        _host_and_port(text, device),
        scheme.casefold() == "tcp",
        int(id_code or DEFAULT_ID_CODE),
        _host_and_port(text, listen) if listen else None,
    )


def _host_and_port(text: str, part: str) -> tuple[str, int]:
    try:
        host, port = split_address(part)
        host.encode("idna")
    except ValueError:
        port = 0
    if not port:
        raise SettingsError(f"{text}: {part!r} should be a host and a port, such as 127.0.0.1:4712")
    return host, port
