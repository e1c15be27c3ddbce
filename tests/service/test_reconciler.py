"""Alarms and models against the control room's reports, rule by rule."""

import pytest
from streamid_sim.circuits import HAMLET

from streamid._core.messages import Candidate, Event, Line, Model, SwitchState
from streamid._core.settings import Settings
from streamid._engine.control_room.reconciler import RECONCILER, Reconciler
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._engine.control_room.switchgear import switchgear_of
from streamid._engine.records.description.equipment_states import switch_states
from streamid._service.checkpoints.codec import dump, load
from tests.records.grids import records_of

RECORDS = records_of(HAMLET.master, HAMLET.meters)
GIVEN = {"grid": "g", "records": RECORDS, "settings": Settings(report_grace_s=10)}
OPENS = {"opened": [("6", "7")], "names": ["line.sw_end"]}
CLOSES = {"closed": [("6", "7")], "names": ["line.sw_end"]}
FUSE = {"opened": [("6", "12")], "names": ["fuse.f12", "line.l12"]}


def alarm(second, kind="topology_change", delay_s=0.2, **fields):
    times = {"time": second - delay_s, "detected_at": second}
    return second, Event(grid="g", id=f"{kind} {second}", kind=kind, summary="It.", **times, **fields)


def told(second, state, switch="SW_END", **fields):
    return second, SwitchReport(switch, state == "closed", **{"time_s": second} | fields)


def model(second, closed=True, probability=0.9999, **fields):
    state = SwitchState(
        name="line.sw_end", from_="6", to="7", closed=closed, recorded_closed=True, probability=probability
    )
    usual = {"method": "records", "status": "ready", "terminals": [], "switches": [state]}
    return second, Model(grid="g", id="m", time=second, **usual | fields)


def events(*happenings):
    """At a frame a second, through a checkpoint at each frame where something happened."""
    reconciler, published = Reconciler("g", switchgear_of(RECORDS.network), 10), []
    for now_s in range(100):
        for one in (one for second, one in happenings if second == now_s):
            if isinstance(one, SwitchReport):
                reconciler.tell(one)
            else:
                published += reconciler.reconciled([one])
            reconciler = RECONCILER.read(load(dump(RECONCILER.write(reconciler))), GIVEN)
        published += reconciler.at_frame(now_s)
    return [one for one in published if isinstance(one, Event)]


def story(*happenings):
    words = {True: "expected", False: "unexpected"}
    return " ".join(words.get(one.expected) or one.kind.split("_")[1] for one in events(*happenings))


EITHER = {"candidates": [Candidate(probability=0.6, **OPENS), Candidate(probability=0.4, **FUSE)]}
PLAN = told(5, "open", until_s=50)
STORIES = {
    "nobody reports it": ([alarm(20, **OPENS)], "unexpected unreported"),
    "reported first": ([told(19, "open"), alarm(20, **OPENS)], "expected"),
    "reported within the grace": ([alarm(20, **OPENS), told(29, "open", time_s=20)], "unexpected confirmed"),
    "reported too late": ([alarm(20, **OPENS), told(31, "open", time_s=20)], "unexpected unreported"),
    "reported the other way": ([told(19, "closed"), alarm(20, **OPENS)], "unexpected unreported"),
    "another switch reported": ([told(19, "open", "f12"), alarm(20, **OPENS)], "unexpected unreported"),
    "a scan is no operation": (
        [told(1, "open"), told(19, "open"), alarm(20, **OPENS)],
        "unexpected unreported",
    ),
    "planned": ([PLAN, alarm(20, **OPENS)], "expected"),
    "planned and reported": ([PLAN, alarm(20, **OPENS), told(22, "open")], "expected confirmed"),
    "planned and never done": ([PLAN, model(60)], ""),
    "after the window": ([PLAN, alarm(52, **OPENS)], "unexpected unreported"),
    "a plan cut short": (
        [PLAN, told(9, "open", time_s=5, until_s=5), alarm(20, **OPENS)],
        "unexpected unreported",
    ),
    "a plan serves once": (
        [PLAN, alarm(20, **OPENS), told(25, "open", time_s=5, until_s=50), alarm(30, **OPENS)],
        "expected unexpected unreported",
    ),
    "one pole is not the plan": ([PLAN, alarm(20, phases=["b"], **OPENS)], "unexpected unreported"),
    "one pole as reported": ([told(19, "open", phases="b"), alarm(20, phases=["b"], **OPENS)], "expected"),
    "half a transfer": ([PLAN, alarm(20, closed=[("10", "8")], **OPENS)], "unexpected unreported"),
    "a reclosing": (
        [alarm(20, **OPENS), alarm(22, **CLOSES), told(24, "open", time_s=20), told(26, "closed", time_s=22)],
        "unexpected unexpected confirmed confirmed",
    ),
    "without names, by the buses": ([PLAN, alarm(20, opened=[("7", "6")])], "expected"),
    "without a place": ([alarm(20, cause="unknown")], "unexpected unreported"),
    "without a place it may be the plan": ([PLAN, alarm(20, cause="unknown")], "unexpected"),
    "found from the state": ([told(2, "open"), alarm(60, delay_s=0, **OPENS)], "expected"),
    "retracted": (
        [alarm(20), alarm(25, "retraction", refers_to="topology_change 20")],
        "unexpected unexpected",
    ),
    "a candidate that is ruled out": (
        [
            PLAN,
            alarm(20, candidates=[Candidate(probability=0.001, **OPENS), Candidate(probability=0.9, **FUSE)]),
        ],
        "unexpected unreported",
    ),
    "it was the other candidate": (
        [
            PLAN,
            alarm(20, **EITHER),
            alarm(40, "topology_identified", 20.2, refers_to="topology_change 20", **FUSE),
        ],
        "expected unexpected unreported",
    ),
    "contradicted once": ([told(5, "open"), model(20), told(25, "open"), model(40)], "contradicted"),
    "not within the grace": ([told(5, "open"), model(14)], ""),
    "not by a model that is learning": ([told(5, "open"), model(20, status="learning")], ""),
    "not by an alarm's sequel": (
        [told(5, "closed"), alarm(20, **OPENS), model(40, False)],
        "unexpected unreported",
    ),
}


@pytest.mark.parametrize("name", STORIES)
def test_story(name):
    happenings, expected = STORIES[name]
    assert story(*happenings) == expected


def test_a_report_names_the_candidate():
    first, confirmed = events(alarm(20, **EITHER), told(23, "open", "F12"))
    assert (confirmed.refers_to, confirmed.opened, confirmed.names[0]) == (
        first.id,
        [("6", "12")],
        "fuse.f12",
    )


def test_a_switch_that_no_meter_sees_contradicts_nothing():
    unseen = list(switch_states(RECORDS.network, {}, {}))
    assert story(told(5, "open"), told(5, "closed", "tie"), model(20, switches=unseen)) == ""


@pytest.mark.parametrize(("terminals", "expected"), [(["6.a", "7.a"], "contradicted"), (["6.a"], "")])
def test_a_method_without_records_contradicts_only_between_metered_buses(terminals, expected):
    lines = [Line(from_="7", to="6", r_ohm=1, x_ohm=1, r_std_ohm=0, x_std_ohm=0)]
    blind = model(20, method="likelihood", switches=[], terminals=terminals, lines=lines)
    assert story(told(5, "open"), blind) == expected
