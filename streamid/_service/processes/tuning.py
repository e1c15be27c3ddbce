"""Sets the interpreter and the allocator for a process with hundreds of grids and a few busy threads."""

from __future__ import annotations

import asyncio
import ctypes
import gc
import platform
import sys

# The numbers of mallopt's parameters in glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_TRIM_INTERVAL_S, _COLLECTION_INTERVAL_S = 60.0, 0.25
_HAS_GLIBC = platform.libc_ver()[0] == "glibc"


def tune_process() -> None:
    """To be called before the service's threads start."""
    # A transaction takes the event loop many short turns, and each would wait 5 ms for the worker.
    sys.setswitchinterval(0.001)
    # The cycle collector stops every thread: for 1.5 ms per thousand objects, of which a grid has several
    # thousand. So the young are collected in small lots, and all the rest about hourly.
    gc.freeze()
    gc.set_threshold(2000, 2, round(3600 / _COLLECTION_INTERVAL_S))
    if _HAS_GLIBC:
        mallopt = ctypes.CDLL(None).mallopt
        # With a heap for each thread, what one frees is of no use to the next: a third of the memory.
        mallopt(_M_ARENA_MAX, 1)
        # A fit's scratch arrays are kept for the next, since fresh pages cost more than filling them does.
        # Whole checkpoints are larger. In the heap they would fit none of its holes, and keep extending it.
        mallopt(_M_MMAP_THRESHOLD, 2 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


async def collect_young_objects() -> None:
    """Until cancelled. The collector counts new objects less those freed, so in a steady state it would let
    a hundred thousand young ones gather, and then stop every thread for them all.
    """
    while True:
        await asyncio.sleep(_COLLECTION_INTERVAL_S)
        gc.collect(1)


async def return_free_memory() -> None:
    """Until cancelled. By itself glibc returns only the end of its heap, so the holes in it would add up."""
    while _HAS_GLIBC:
        await asyncio.sleep(_TRIM_INTERVAL_S)
        await asyncio.to_thread(ctypes.CDLL(None).malloc_trim, 0)
