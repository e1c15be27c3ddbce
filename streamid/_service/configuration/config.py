"""The configuration: a TOML file, `STREAMID_*` variables over it, and flags over both."""

from __future__ import annotations

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from functools import cached_property  # noqa: TID251 (pydantic knows no other)
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, EnvSettingsSource, PydanticBaseSettingsSource, SettingsConfigDict

from streamid._core.errors import SettingsError
from streamid._core.settings import Method, Settings
from streamid._io.archive.retention import Retention
from streamid._io.importers.reference_formats import ReferenceFormat, reference_format
from streamid._service.configuration.http_config import HttpConfig
from streamid._service.configuration.security import FILES, SECRETS, SecurityConfig

FORMAT_VERSION = 1
VARIABLE_PREFIX = "STREAMID_"
# More than a machine has cores, and few enough that a slip of the finger does not bring it down.
MOST_PROCESSES = 512


def split_address(address: str) -> tuple[str, int]:
    """
    >>> split_address("127.0.0.1:9092"), split_address("[::1]:80")
    (('127.0.0.1', 9092), ('::1', 80))
    """
    host, _, port = address.strip().rpartition(":")
    if not host.strip("[]") or "/" in host or "@" in host or not port.isdecimal() or int(port) > 65535:
        raise ValueError("it should be HOST:PORT, such as 127.0.0.1:9092")
    return host.strip("[]"), int(port)


def _address(text: str) -> str:
    split_address(text)
    return text.strip()


def _addresses(text: str) -> str:
    return ",".join(_address(address) for address in text.split(","))


def _processes(value: object) -> int | str:
    text = str(value).strip().lower()
    if text == "auto":
        return text
    if not (re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= MOST_PROCESSES):
        raise ValueError(f"it should be auto, or a whole number from 1 to {MOST_PROCESSES}")
    return int(text)


class GridConfig(Settings):
    """What may differ from grid to grid."""

    # Buses are often numbered, and people leave the quotes off.
    model_config = ConfigDict(coerce_numbers_to_str=True)

    reference: Path | None = Field(None, description="The utility's model of the grid.")
    meters: Path | None = Field(None, description="Where each device is in that model.")

    @field_validator("*", mode="before")
    @classmethod
    def _as_written(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name or ""].annotation is not bool:
            raise ValueError("this setting is not a switch")
        if isinstance(value, str) and info.field_name == "method":
            return value.lower()
        if isinstance(value, str) and info.field_name in ("reduce_to", "grids"):
            try:
                return json.loads(value)
            except ValueError:
                raise ValueError("it should be a table, which a variable gives as a JSON object") from None
        return value


class Config(BaseSettings, HttpConfig, SecurityConfig, GridConfig):
    """Every setting. Those of `GridConfig` are the defaults of all grids."""

    model_config = SettingsConfigDict(
        env_prefix=VARIABLE_PREFIX, env_ignore_empty=True, enable_decoding=False
    )

    bootstrap: Annotated[str, AfterValidator(_addresses)] = Field(
        "127.0.0.1:9092", description="Kafka brokers, as HOST:PORT, separated by commas."
    )
    http: Annotated[str, AfterValidator(_address)] = Field(
        "127.0.0.1:8642", description="Where metrics, probes and models are served; port 0 takes a free one."
    )
    topic_prefix: str = Field("streamid", pattern=r"^[A-Za-z0-9._-]{1,200}$", description="Of every topic.")
    group: str | None = Field(
        None, min_length=1, max_length=255, description="The consumer group. Unset: the topic prefix."
    )
    instance: str | None = Field(
        None, pattern=r"^[A-Za-z0-9._-]{1,200}$", description="This process's lasting name in the group."
    )
    processes: Annotated[int | Literal["auto"], BeforeValidator(_processes)] = Field(
        1, description="How many share this machine's grids; `auto` is one per core."
    )
    session_s: float = Field(10.0, ge=1, le=300, description="After which a silent process is replaced.")
    checkpoint_s: float = Field(60.0, ge=0.1, le=3600, description="The longest that a grid goes unsaved.")
    partitions: int = Field(8, ge=1, le=10_000, description="Of a topic that has to be created.")
    replication_factor: int | None = Field(
        None, ge=1, le=100, description="Of a topic that has to be created. Unset: 3, given three brokers."
    )
    wait_s: float = Field(1.0, ge=0, le=3600, description="Stream time that a frame waits for late readings.")
    stale_s: float = Field(10.0, ge=0.5, description="The silence after which a grid's stream is stale.")
    max_record_bytes: int = Field(8 << 20, ge=1024, le=1 << 30, description="A larger record is rejected.")
    max_message_bytes: int = Field(
        1_000_000, ge=4096, description="The largest record written; a topic's own lower limit is heeded."
    )
    max_grids: int = Field(1000, ge=1, description="Per process; records of further grids are rejected.")
    archive: Path | None = Field(None, description="A folder for models, events and the frames round them.")
    archive_days: float = Field(Retention.days, gt=0, description="After which an archived file is removed.")
    archive_mb: float = Field(Retention.mb, gt=0, description="Past which the oldest files are removed.")
    archive_window_s: float = Field(Retention.window_s, gt=0, description="Frames on each side of an event.")
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = Field("auto", description="`auto`: text on a terminal.")
    grids: dict[str, GridConfig] = Field(default_factory=dict, description="Overrides for single grids.")

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # load_config merges the sources itself, because an error must say which one a value came from.
        return (init_settings,)

    @property
    def consumer_group(self) -> str:
        return self.group or self.topic_prefix

    def settings_for(self, grid: str | None) -> Settings:
        """The engine's settings for a grid. Here and below, None stands for any grid without a table."""
        values = {name: self._value_for(grid, name) for name in Settings.model_fields}
        named = "method" in self._table_with(grid, "method").model_fields_set
        if not named and (self.meters_for(grid) or self.reference_for(grid) in self._whole_models):
            values["method"] = Method.RECORDS
        return Settings(**values)

    @cached_property
    def _whole_models(self) -> set[Path]:
        """The references that choose the method `records` by their format."""
        paths = filter(None, map(self.reference_for, (None, *self.grids)))
        return {p for p in paths if reference_format(p) in (ReferenceFormat.OPENDSS, ReferenceFormat.CIM)}

    def reference_for(self, grid: str | None) -> Path | None:
        """The file with the utility's records of a grid, if there is one."""
        reference: Path | None = self._value_for(grid, "reference")
        return reference

    def meters_for(self, grid: str | None) -> Path | None:
        """The file that places a grid's devices in those records, if there is one."""
        meters: Path | None = self._value_for(grid, "meters")
        return meters

    def _value_for(self, grid: str | None, name: str) -> Any:
        return getattr(self._table_with(grid, name), name)

    def _table_with(self, grid: str | None, name: str) -> GridConfig:
        own = None if grid is None else self.grids.get(grid)
        return own if own is not None and name in own.model_fields_set else self


def load_config(path: Path | None = None, **overrides: Any) -> Config:
    """Read and check the configuration. `overrides` are the flags; one that is None was not given."""
    flags = {name: value for name, value in overrides.items() if value is not None}
    variables = EnvSettingsSource(Config)()
    written = _read_file(path) if path else {}
    for table in _grid_tables(written):
        for name in flags:
            table.pop(name, None)
    values = written | variables | flags

    def place(name: str, *inner: int | str) -> str:
        if name in flags:
            return "--" + name.replace("_", "-")
        if name in variables:
            return ".".join([VARIABLE_PREFIX + name.upper(), *map(str, inner)])
        return f"{path}: " + ".".join([name, *map(str, inner)])

    # Unknown keys are kept from BaseSettings, which would take some of them as its own options.
    problems = [f"{place(key)}: {_unknown(key, Config)}" for key in values if key not in Config.model_fields]
    problems += [
        f"{path}: {name}: a secret does not belong here; set {VARIABLE_PREFIX}{name.upper()} or {name}_file"
        for name in SECRETS
        if name in written
    ]
    try:
        config = Config(**{key: value for key, value in values.items() if key in Config.model_fields})
    except ValidationError as error:
        problems += [f"{place(str(e['loc'][0]), *e['loc'][1:])}: {_cause(e)}" for e in error.errors()]
    else:
        problems += dict.fromkeys(
            f"{place(*where)}: {what} needs the utility's model; give --reference or the setting `reference`"
            for where, what in _lacking_a_reference(config)
        )
    if problems:
        raise SettingsError("\n".join(problems))
    return config


def _lacking_a_reference(config: Config) -> Iterator[tuple[tuple[str, ...], str]]:
    """The settings that are of no use without a reference, each with its place."""
    for grid in (None, *config.grids):
        if config.reference_for(grid) is None:
            name, what = ("meters", "a meters file") if config.meters_for(grid) else ("method", "`records`")
            if name == "meters" or config.settings_for(grid).method is Method.RECORDS:
                own = grid is not None and name in config.grids[grid].model_fields_set
                yield ("grids", str(grid), name) if own else (name,), what


def _read_file(path: Path) -> dict[str, Any]:
    try:
        written = tomllib.loads(_decode(path.read_bytes()))
    except OSError as error:
        raise SettingsError(f"{path}: cannot be read: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}: line {line} is not UTF-8 or UTF-16; save the file as UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path}: not valid TOML: {error}") from error

    version = written.pop("version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise SettingsError(f"{path}: version: it should be {FORMAT_VERSION}, but it is {version!r}")
    if version > FORMAT_VERSION:
        raise SettingsError(
            f"{path}: version: format {version} is newer than this streamid, which reads {FORMAT_VERSION}"
        )
    for table in (written, *_grid_tables(written)):
        for name in ("reference", "meters"):
            if isinstance(table.get(name), str):
                table[name] = path.parent / table[name]
    for name in (*FILES, "archive"):
        if isinstance(written.get(name), str):
            written[name] = path.parent / written[name]
    return written


def _decode(data: bytes) -> str:
    """The text, in the encodings that editors and Windows shells save it in."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    return data.decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _grid_tables(written: Mapping[str, Any]) -> list[dict[str, Any]]:
    grids = written.get("grids")
    return [table for table in grids.values() if isinstance(table, dict)] if isinstance(grids, dict) else []


def _unknown(key: str, table: type[GridConfig]) -> str:
    if key in Config.model_fields:
        return "this is a setting of the whole service; put it above the first table"
    close = difflib.get_close_matches(key.lower(), table.model_fields, n=1)
    return "there is no such setting" + (f"; did you mean {close[0]}?" if close else "")


def _cause(error: ErrorDetails) -> str:
    if error["type"] == "extra_forbidden":
        return _unknown(str(error["loc"][-1]), GridConfig)
    rule = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    # An address such as user:password@host is a secret too.
    if re.search("password|token|secret", str(error["loc"])) or "@" in repr(error["input"]):
        return rule
    return f"{rule} (given: {error['input']!r})"
