"""Background work pauses for pressing work. No pause ends by itself here, so no test goes by the clock."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from streamid._core.giving_way import give_way
from streamid._service.metrics import exposition
from streamid._service.scheduling.threads import precedence
from streamid._service.scheduling.threads.fit_threads import FitThreads
from streamid._service.scheduling.threads.precedence import Background, pressing
from streamid._service.status import ServiceStatus


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr(precedence, "LONGEST_PAUSE_S", 3600)
    with FitThreads() as threads:
        yield threads


def test_a_fit_under_way_pauses_until_the_pressing_work_has_ended(threads):
    order, started, may_go_on = [], threading.Event(), threading.Event()

    def fit():
        started.set()
        may_go_on.wait(60)
        give_way()
        order.append("fit")

    future = threads.submit(fit)
    assert started.wait(60)
    with pressing():
        may_go_on.set()
        give_way()  # this thread is not in the background
        wait([future], 0.2)
        order.append("watch")
    assert wait([future], 60).done
    assert order == ["watch", "fit"]


def test_a_fit_that_is_waited_for_neither_pauses_nor_queues_behind_one_that_does(threads):
    with pressing():
        paused, awaited = threads.submit(int, "1"), threads.submit(int, "2")
        assert awaited.result(60) == 2
        assert not wait([paused], 0.2).done
        assert paused.result(60) == 1


@pytest.mark.parametrize(
    ("rushed", "long_s", "goes_on"), [("neither", 3600, False), ("first", 3600, True), ("second", 0, True)]
)
def test_work_pauses_for_later_work_unless_it_is_rushed_or_that_is_long(monkeypatch, rushed, long_s, goes_on):
    monkeypatch.setattr(precedence, "LONGEST_PAUSE_S", 3600)
    monkeypatch.setattr(precedence, "LONG_FIT_S", long_s)
    works, started, may_go_on = (
        {"first": Background(), "second": Background()},
        threading.Event(),
        threading.Event(),
    )

    def first():
        with works["first"].running():
            started.set()
            may_go_on.wait(60)
            give_way()

    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(first)
        assert started.wait(60)
        with works["second"].running():
            works.get(rushed, Background()).rush(is_awaited=False)
            may_go_on.set()
            assert bool(wait([future], 60 if goes_on else 0.2).done) == goes_on
        assert wait([future], 60).done


def test_background_work_goes_on_where_pressing_work_never_ends(threads, monkeypatch):
    monkeypatch.setattr(precedence, "LONGEST_PAUSE_S", 0.01)
    with pressing():
        assert wait([threads.submit(int)], 60).done


def test_a_scrape_pauses_only_until_its_patience_is_used_up(monkeypatch):
    """A worker that hangs is pressing for ever, and it is a scrape that has to say so."""
    pauses = []
    monkeypatch.setattr(exposition, "SCRAPE_PATIENCE_S", 0.03)
    monkeypatch.setattr(precedence._changed, "wait_for", lambda *_: pauses.append(time.sleep(0.01)))
    with pressing():
        assert b"streamid_ready" in exposition.exposition(ServiceStatus())[0]
    assert 1 <= len(pauses) <= 3
