"""The format's version, and the way from each earlier one."""

from collections.abc import Callable
from typing import Any

from streamid._service.checkpoints import format_one

VERSION = 2

# MIGRATIONS[n] turns the plain data of version n into those of version n + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: format_one.migrated}
