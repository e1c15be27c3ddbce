"""Structured logs on standard error, the libraries' included."""

from __future__ import annotations

import logging
import sys
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from streamid._service.configuration.config import Config

log: structlog.stdlib.BoundLogger = structlog.stdlib.get_logger("streamid")


def configure_logs(config: Config) -> None:
    """One JSON object a line, or text on a terminal."""
    stamps: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper("iso")]
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *stamps,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
    on_terminal = sys.stderr.isatty()
    render: list[Processor] = [structlog.processors.format_exc_info]
    if config.log_format == "text" or (config.log_format == "auto" and on_terminal):
        render += [_escape_controls, structlog.dev.ConsoleRenderer(colors=on_terminal)]
    else:
        render += [structlog.processors.JSONRenderer()]
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.add_logger_name, *stamps],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *render],
        )
    )
    logging.basicConfig(handlers=[handler], level=config.log_level.upper(), force=True)
    logging.captureWarnings(True)
    # aiokafka reports a lost broker ten times a second, and at its debug level prints every record.
    logging.getLogger("aiokafka").setLevel(logging.INFO if config.log_level == "debug" else logging.CRITICAL)


def _escape_controls(_logger: Any, _method: str, entry: EventDict) -> EventDict:
    """A bus's name must not be able to forge a line or steer the terminal."""
    return {
        key: repr(value)
        if isinstance(value, str) and not value.isprintable() and key != "exception"
        else value
        for key, value in entry.items()
    }
