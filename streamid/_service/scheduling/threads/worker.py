"""The thread that has the grids."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from streamid._service.scheduling.threads.fit_threads import MOST_THREADS, Arguments, FitThreads, Result


class Worker:
    """One thread, so that the grids need no lock, and heartbeats go on beside the arithmetic.

    It watches the grids, and leaves their fits and the packing of checkpoints to `aside`. The engines
    of large grids run on `for_large`, one call at a time each.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="streamid-worker")
        self.aside = FitThreads()
        self.for_large = ThreadPoolExecutor(MOST_THREADS, thread_name_prefix="streamid-large")

    async def __call__(
        self, job: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Result:
        return await asyncio.wrap_future(self._thread.submit(job, *arguments, **named))
