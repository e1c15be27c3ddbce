"""The demo's own bookkeeping, and its story without records. The packaging test runs the default story."""

import io
import re

import pytest
from rich.console import Console
from typer.testing import CliRunner

from streamid._cli.app import app
from streamid._cli.demonstration.records_story import ACTS, RecordsStory, sections, verdict
from streamid._core.messages import Candidate, EventKind
from tests.monitoring.stage import START_S, event

TIE = {"closed": [("19", "36")], "names": ["line.tie_east"]}
OTHER = {"closed": [("43", "45")], "names": ["line.tie_market"]}


def test_without_records_it_converges_and_catches_the_switching():
    done = CliRunner().invoke(app, ["demo", "--blind", "--speed", "10000"])
    first, last = map(float, re.search(r"fell from ([\d.]+) % .*? to ([\d.]+) %", done.stdout).groups())
    assert last < 2 < first
    assert re.search(r"caught after 0\.\d+ s and named correctly", done.stdout)
    assert "False alarms: 0." in done.stdout


@pytest.mark.parametrize(
    ("fields", "later", "told"),
    [
        (TIE, [], "named correctly"),
        (OTHER, [], "named wrongly"),
        ({"opened": TIE["closed"], "names": TIE["names"]}, [], "named wrongly"),
        (TIE | {"opened": [("13", "14")]}, [], "named wrongly"),
        ({}, [], "not named"),
        (TIE, [event(9, EventKind.RETRACTION)], "named correctly, then retracted"),
        ({"candidates": [Candidate(**OTHER)] * 2}, [], "not among 2 candidates"),
        (
            {"candidates": [Candidate(**OTHER), Candidate(**TIE)]},
            [event(9, EventKind.TOPOLOGY_IDENTIFIED, **TIE)],
            "listed among 2 candidates, then named correctly",
        ),
    ],
)
def test_an_alarm_is_judged_against_what_was_done(fields, later, told):
    assert verdict(ACTS[0], event(0, **fields), later, 0.2) == f"caught after 0.20 s and {told}"


def test_the_summary_owns_up_to_misses_and_false_alarms():
    printed = io.StringIO()
    story = RecordsStory(Console(file=printed, soft_wrap=True), seed=0)
    story.start_s = START_S
    story.tell(event(100, **OTHER))
    story.sum_up()
    assert printed.getvalue().count(": missed.") == len(ACTS)
    assert "False alarms: 1." in printed.getvalue()
    numbers = [sorted(int(name.removeprefix("line.l")) for name in own) for own in sections(story.records)]
    assert numbers == [[2, 3, 4, 5, 7], [9, 10, 11, 12, 13], [2, 3, 4, 5], [22, 23, 24, 25]]
