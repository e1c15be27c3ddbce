"""Who may see a grid's topology over HTTP."""

from __future__ import annotations

import hmac
import ipaddress
import re
import socket

from aiohttp import web

from streamid._core.errors import SettingsError
from streamid._service.configuration.config import Config, split_address
from streamid._service.failures import ListenError

MIN_TOKEN_CHARACTERS = 16


class Gate:
    """Lets in those with the token. Without one, only this machine is served, unless `http_public`."""

    def __init__(self, config: Config) -> None:
        self._token = _read_token(config)
        self._public = config.http_public
        self._host = split_address(config.http)[0].lower()
        self.beyond_loopback = not _is_loopback(self._host, config.http)
        if self.beyond_loopback and not (self._token or self._public):
            raise SettingsError(
                f"{config.http} can be reached from other machines, and the models show the grid's topology: "
                "set STREAMID_HTTP_TOKEN or http_token_file, or http_public = true to serve anyone"
            )

    @property
    def has_token(self) -> bool:
        return self._token is not None

    def refusal(self, request: web.Request) -> web.Response | None:
        """The answer to a request that may not see data, or None if it may."""
        if self._token:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            matches = hmac.compare_digest(given.strip().encode(errors="replace"), self._token)
            if matches and scheme.lower() == "bearer":
                return None
            return web.json_response(
                {"error": "this needs the service's token, in the header Authorization: Bearer TOKEN"},
                status=401,
                headers={"WWW-Authenticate": 'Bearer realm="streamid"'},
            )
        if self._public or self._is_own_name(request.headers.get("Host", "localhost")):
            return None
        # Any web site can point its name at 127.0.0.1, and then read through an operator's browser.
        return web.json_response(
            {"error": "without a token only localhost is served; set http_token, or http_public for a proxy"},
            status=403,
        )

    def _is_own_name(self, header: str) -> bool:
        name = re.sub(r":\d*$", "", header).strip("[]").lower()
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in ("localhost", self._host)
        return True


def _is_loopback(host: str, address: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ListenError(
            f"cannot serve HTTP on {address}: no such host; choose another with --http"
        ) from error
    return all(ipaddress.ip_address(place[0]).is_loopback for *_, place in found)


def _read_token(config: Config) -> bytes | None:
    path = config.http_token_file
    if path and config.http_token is not None:
        raise SettingsError("http_token and http_token_file are both set; keep one of them")
    if path:
        place = f"http_token_file: {path}"
        try:
            token = path.read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            # Without the path, which may be the token itself, put in the wrong setting.
            raise SettingsError(f"http_token_file: the file cannot be read: {error.strerror}") from None
    elif config.http_token is not None:
        place, token = "http_token", config.http_token.get_secret_value().strip()
    else:
        return None
    if len(token) < MIN_TOKEN_CHARACTERS or not re.fullmatch(r"[!-~]+", token):
        raise SettingsError(
            f"{place}: a token should be at least {MIN_TOKEN_CHARACTERS} ASCII characters without spaces; "
            "`openssl rand -hex 24` makes one"
        )
    return token.encode()
