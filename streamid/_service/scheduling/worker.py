"""The threads that do the arithmetic."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# One grid's long fit should not stop every other slow grid; more would only contend for the interpreter.
ASIDE_THREADS = 2


class Worker:
    """One thread, so that the grids need no lock, and heartbeats go on beside the arithmetic.

    It lends the engine of a slow grid to `aside`, and does not touch it until it has it back.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="streamid-worker")
        self.aside = ThreadPoolExecutor(ASIDE_THREADS, thread_name_prefix="streamid-aside")

    async def __call__(
        self, job: Callable[Arguments, Result], *arguments: Arguments.args, **named: Arguments.kwargs
    ) -> Result:
        return await asyncio.wrap_future(self._thread.submit(job, *arguments, **named))
