"""The service as a process: its start, its signals and its end."""

from __future__ import annotations

import asyncio
import os
import signal
from typing import Any

import structlog
from aiokafka.errors import KafkaError
from structlog.typing import EventDict

from streamid._service.configuration.config import Config
from streamid._service.configuration.security import security_options
from streamid._service.http.web import serving
from streamid._service.kafka.consumer import Consumer
from streamid._service.logs import configure_logs, log
from streamid._service.processes.lifeline import stop_with_parent, supervised_ports
from streamid._service.processes.tuning import collect_young_objects, return_free_memory, tune_process
from streamid._service.scheduling.fleet import References
from streamid._service.status import ServiceStatus

STOP_GRACE_S = 7.0


def run_service(config: Config, references: References) -> None:
    """Serve until SIGTERM or SIGINT."""
    security_options(config)  # so that a bad file stops the start
    configure_logs(config)
    if supervised_ports():
        stop_with_parent()
        _sign_logs(config.instance)
    tune_process()
    asyncio.run(_serve(config, references))


def stop_on_signals() -> asyncio.Event:
    """An event that SIGTERM and SIGINT set."""
    stopping = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stopping.set))
    return stopping


def _sign_logs(instance: str | None) -> None:
    """A supervisor's children all write to one log."""

    def signed(_logger: Any, _method: str, entry: EventDict) -> EventDict:
        return {"instance": instance, **entry}

    structlog.configure(processors=[signed, *structlog.get_config()["processors"]])


def _report_stray(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiokafka leaves a failed connection's error in futures that nobody awaits. It has been logged."""
    if not isinstance(context.get("exception"), KafkaError):
        loop.default_exception_handler(context)


async def _serve(config: Config, references: References) -> None:
    asyncio.get_running_loop().set_exception_handler(_report_stray)
    stopping = stop_on_signals()
    service_status = ServiceStatus()
    async with serving(service_status, config) as url:
        log.info("started", http=url, bootstrap=config.bootstrap, group=config.consumer_group)
        consuming = asyncio.create_task(Consumer(config, references, service_status, stopping).run())
        housekeeping = asyncio.gather(return_free_memory(), collect_young_objects())
        await asyncio.wait(
            [consuming, asyncio.create_task(stopping.wait())], return_when=asyncio.FIRST_COMPLETED
        )
        housekeeping.cancel()
        service_status.unready_reason = "stopping"
        await asyncio.wait([consuming], timeout=STOP_GRACE_S)
        if not consuming.done():
            # Neither a client without its broker nor a fit under way can be interrupted, and an ordinary
            # exit would wait for both. What was not committed is read again.
            log.warning("stopped without a last commit", waited_s=STOP_GRACE_S)
            os._exit(0)
        consuming.result()
    log.info("stopped")
