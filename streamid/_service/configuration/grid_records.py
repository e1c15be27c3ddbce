"""The records of every grid that the configuration names."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import structlog

from streamid._io.importers.reference_file import read_records
from streamid._measurement.records import Records
from streamid._service.configuration.config import Config
from streamid._service.logs import configure_logs


def read_all_records(config: Config) -> Callable[[str], Records]:
    """Reads them now, so that a bad file stops the start and not some grid's first record."""
    read = cache(read_records)
    records = {
        grid: read(
            config.reference_for(grid), config.meters_for(grid), None, config.settings_for(grid).method
        )
        for grid in (None, *config.grids)
    }
    notes = {
        (config.reference_for(grid), note): None for grid in records for note in records[grid].network.notes
    }
    configure_logs(config)
    for path, note in notes:
        structlog.get_logger().warning("the reference is not read in full", file=str(path), note=note)
    for own in records.values():
        # That of a large model takes a second, which no grid's alarm should wait for.
        structlog.get_logger().debug("records read", fingerprint=own.fingerprint)
    return lambda grid: records.get(grid, records[None])
