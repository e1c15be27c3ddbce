"""The settings of the HTTP server, beside its address."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, Field, SecretStr


def _concealed(value: object) -> object:
    """Never fails, because a validation error would quote the value. The server checks it as it starts."""
    return value if value is None or isinstance(value, SecretStr) else SecretStr(str(value))


class HttpConfig(BaseModel):
    """A part of the service's configuration."""

    http_token: Annotated[SecretStr | None, BeforeValidator(_concealed)] = Field(
        None, description="The bearer token that models, metrics and the page's data need."
    )
    http_token_file: Path | None = Field(None, description="A file that holds the token.")
    http_public: bool = Field(False, description="Serve anyone who can connect, without a token.")
    http_cert_file: Path | None = Field(None, description="A PEM certificate chain; turns TLS on.")
    http_key_file: Path | None = Field(None, description="Its PEM key. Unset: in the certificate's file.")
    metrics_detail: bool = Field(True, description="Put series for each PMU, line and switch on /metrics.")
