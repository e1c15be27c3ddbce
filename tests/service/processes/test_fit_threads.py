"""The order in which fits start. The delays are hours, so that no test depends on the machine's speed."""

import threading
from concurrent.futures import wait
from dataclasses import dataclass

import pytest

from streamid._service.scheduling.threads import fit_threads, precedence
from streamid._service.scheduling.threads.fit_threads import FitThreads, next_start_s, timed

HOUR_S = 3600


@dataclass
class Fit:
    delay_s: float
    started: list

    def __call__(self):
        self.started.append(self.delay_s)


@pytest.fixture
def threads(monkeypatch):
    with FitThreads() as threads:
        monkeypatch.setattr(fit_threads, "_LONGEST_PUT_OFF_S", 100 * HOUR_S)
        monkeypatch.setattr(precedence, "LONG_FIT_S", HOUR_S)
        yield threads


def test_a_hundred_refreshes_start_evenly_and_all_in_time():
    starts_s = [0.0]
    for left in range(99, 0, -1):
        starts_s.append(next_start_s(starts_s[-1], [1.5] * left))
    assert starts_s == pytest.approx([0.015 * k for k in range(100)])


def test_a_fit_is_put_off_until_its_grid_waits_for_it(threads):
    started = []
    first, second, third = (threads.submit(timed, Fit(hours * HOUR_S, started)) for hours in (1, 2, 3))
    threads.submit(started.append, "a checkpoint").result()
    assert started == ["a checkpoint"]
    third.result()
    second.done()
    assert wait([second], 60).done
    assert started == ["a checkpoint", 3 * HOUR_S, 2 * HOUR_S]
    threads.shutdown(cancel_futures=True)
    assert (first.cancelled(), len(started)) == (True, 3)


def test_the_most_urgent_fit_starts_first_though_nobody_waits(threads):
    started, opened = [], threading.Event()
    threads.submit(opened.wait, 60)
    threads.submit(timed, Fit(HOUR_S, started))
    urgent = threads.submit(timed, Fit(0.1, started))
    opened.set()
    assert wait([urgent], 60).done
    assert started == [0.1]


def test_a_fits_error_reaches_its_grid(threads):
    with pytest.raises(AttributeError, match="append"):
        threads.submit(timed, Fit(HOUR_S, None)).result()
