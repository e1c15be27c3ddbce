"""The HTTP server's certificate, which is renewed more often than the service is restarted."""

from __future__ import annotations

import asyncio
import ssl
from pathlib import Path
from typing import NoReturn

from streamid._core.errors import SettingsError
from streamid._service.configuration.http_config import HttpConfig
from streamid._service.logs import log

RENEWAL_CHECK_S = 10.0


class Certificate:
    """A TLS context that follows its files."""

    def __init__(self, chain: Path, key: Path | None) -> None:
        self._chain, self._key = chain, key or chain
        self._loaded = self._contents()
        self.context = self._load(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))

    @classmethod
    def of(cls, config: HttpConfig) -> Certificate | None:
        if config.http_cert_file:
            return cls(config.http_cert_file, config.http_key_file)
        if config.http_key_file:
            raise SettingsError("http_key_file is set, but http_cert_file is not")
        return None

    async def follow_renewals(self) -> NoReturn:
        while True:
            await asyncio.sleep(RENEWAL_CHECK_S)
            try:
                if (contents := self._contents()) != self._loaded:
                    # Tried on a spare context first: half a renewal would spoil the one in use.
                    self._load(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
                    self._load(self.context)
                    self._loaded = contents
                    log.info("HTTP certificate renewed")
            except SettingsError as error:
                log.warning("the old HTTP certificate stays in use", cause=str(error))

    def _contents(self) -> list[bytes]:
        contents = []
        for setting, path in (("http_cert_file", self._chain), ("http_key_file", self._key)):
            if "PRIVATE KEY" in str(path):
                raise SettingsError(f"{setting}: it should be the path of a file, not what the file holds")
            try:
                contents.append(path.read_bytes())
            except OSError as error:
                raise SettingsError(f"{setting}: {path}: cannot be read: {error.strerror}") from None
        return contents

    def _load(self, context: ssl.SSLContext) -> ssl.SSLContext:
        def no_password() -> NoReturn:  # or OpenSSL would ask for one on the terminal
            raise SettingsError(
                f"http_key_file: {self._key}: the key is encrypted; give it without a password"
            )

        try:
            context.load_cert_chain(self._chain, self._key, no_password)
        except OSError as error:
            mismatch = getattr(error, "reason", None) == "KEY_VALUES_MISMATCH"
            cause = (
                "the key is not the certificate's" if mismatch else "expected a certificate and a key in PEM"
            )
            raise SettingsError(f"http_cert_file {self._chain} with the key {self._key}: {cause}") from None
        return context
