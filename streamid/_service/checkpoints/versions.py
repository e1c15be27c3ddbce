"""The format's version, and the way from each earlier one."""

from collections.abc import Callable

from streamid._service.checkpoints.graph import Graph

VERSION = 1

# MIGRATIONS[n] changes a graph of version n, in place, into one of version n + 1.
MIGRATIONS: dict[int, Callable[[Graph], None]] = {}
