"""Where the page puts the buses, and what it says of each line."""

import random

import pytest

from streamid._core.messages import EventKind, MeterPlace, SwitchState
from streamid._service.http.page.documents import NEWS_S, detail
from streamid._service.http.page.lattice import placed
from streamid._service.status import ServiceStatus
from tests.monitoring.stage import Grid, event, line, model, steady_frames

FEEDER = [("1", "2"), ("2", "3"), ("3", "4"), ("4", "5"), ("2", "6"), ("6", "7")]
TIE = ("5", "7")


@pytest.fixture
def grid():
    return Grid(ServiceStatus()).publish(model(FEEDER))


def drawn(grid):
    return detail("north", grid.view)


def places(grid):
    return {bus["name"]: (bus["column"], bus["row"]) for bus in drawn(grid)["buses"]}


def unusual_lines(grid):
    states = {one["ends"]: (one["state"], one["news"]) for one in drawn(grid)["lines"]}
    return {ends: state for ends, state in states.items() if state != ("closed", None)}


def without(*pairs):
    return [pair for pair in FEEDER if pair not in pairs]


@pytest.mark.parametrize(("size", "reach"), [(12, 12), (33, 3), (330, 2), (330, 8), (330, 330), (1024, 1)])
@pytest.mark.parametrize("seed", range(5))
def test_no_line_of_a_forest_touches_another_bus_or_line(size, reach, seed):
    draw = random.Random(seed)
    parents = {str(k): str(draw.randrange(max(k - reach, 0), k)) for k in range(1, size) if k % 100}
    tree = frozenset(parents.items())
    at = placed(frozenset(map(str, range(size))), tree, "0")
    owner = {place: bus for bus, place in at.items()}
    assert len(owner) == size
    for ends in tree:
        parent, child = sorted(ends, key=at.get)
        (column, start), (next_column, end) = at[parent], at[child]
        assert next_column == column + 1
        for row in range(min(start, end), max(start, end) + 1):
            assert owner.setdefault((column, row), parent) == parent


def test_a_swap_moves_no_bus_and_is_drawn_before_the_next_model(grid):
    before = places(grid)
    swapped = {TIE: ("closed", "closed"), ("3", "4"): ("open", "opened")}
    grid.publish(event(10, closed=[TIE], opened=[("4", "3")]))
    assert (places(grid), unusual_lines(grid)) == (before, swapped)
    for second in (20, 30):
        grid.publish(model([TIE, *without(("3", "4"))], second, source="1"))
        assert (places(grid), unusual_lines(grid)) == (before, swapped)
    assert not any(bus["cut_off"] for bus in drawn(grid)["buses"])

    grid.push(steady_frames(["1"], [11 + NEWS_S]))
    grid.publish()
    assert (places(grid), unusual_lines(grid)) == (before, {("3", "4"): ("open", None)})
    assert drawn(grid)["alarm"] is None


def test_a_section_without_supply_keeps_its_place(grid):
    before = places(grid)
    grid.publish(
        event(10, opened=[("3", "4")]), model(without(("3", "4"), ("4", "5")), 20, terminals=list("1234567"))
    )
    assert places(grid) == before
    assert [bus["name"] for bus in drawn(grid)["buses"] if bus["cut_off"]] == ["4", "5"]
    assert unusual_lines(grid)["4", "5"] == ("unseen", None)


def test_relearning_moves_no_bus_but_a_ready_model_may_correct_the_tree(grid):
    before = places(grid)
    star = [("1", bus) for bus in "234567"]
    for second, pairs in [(10, []), (20, star)]:
        grid.publish(model(pairs, second, status="learning", terminals=list("1234567")))
        assert places(grid) == before
    assert unusual_lines(grid)["1", "7"] == ("tentative", None)
    grid.publish(model(star, 30))
    assert {column for bus, (column, _) in places(grid).items() if bus != "1"} == {1}
    assert unusual_lines(grid) == {}


def test_a_mesh_stays_put_when_its_impedances_change_order():
    grid, seen = Grid(ServiceStatus()), []
    for second, longest in enumerate([TIE, ("3", "4"), ("2", "6")]):
        lines = [line(*pair, r_ohm=2.0 if pair == longest else 0.5) for pair in [*FEEDER, TIE]]
        seen.append(places(grid.publish(model(FEEDER, second, lines=lines))))
    assert seen == [places(Grid(ServiceStatus()).publish(model(FEEDER)))] * 3


def test_a_retraction_takes_the_marks_and_the_alarm_away(grid):
    alarm = event(10, closed=[TIE])
    assert drawn(grid.publish(alarm))["alarm"]["id"] == alarm.id
    grid.publish(event(20, EventKind.RETRACTION, refers_to=alarm.id))
    assert (drawn(grid)["alarm"], unusual_lines(grid)) == (None, {})


def test_a_blown_fuse_leaves_its_line_in_service(grid):
    grid.publish(event(10, opened=[("2", "6")], phases=["b"]), model(FEEDER, 20))
    assert unusual_lines(grid) == {("2", "6"): ("closed", "opened on b")}


def test_a_model_from_a_checkpoint_is_drawn(grid):
    restarted = Grid(ServiceStatus())
    restarted.model = grid.model
    assert places(restarted.publish()) == places(grid)


def of_records(second, tie_closed):
    """The feeder with a switch in place of line 3–4, and the tie as the other. Only bus 4 has a device."""
    states = {"s1": (("3", "4"), not tie_closed), "tie": (TIE, tie_closed)}
    switches = [
        SwitchState(name=name, from_=a, to=b, closed=closed, recorded_closed=name == "s1", probability=1)
        for name, ((a, b), closed) in states.items()
    ]
    meters = [MeterPlace(device="pmu", bus="4")]
    found = model(without(("3", "4")), second, terminals=["pmu"], switches=switches, meters=meters)
    return found.model_copy(update={"method": "records"})


def test_the_records_are_drawn_with_their_switches_and_devices_at_their_buses(grid):
    records = Grid(ServiceStatus()).publish(of_records(0, tie_closed=False))
    assert (places(records), unusual_lines(records)) == (places(grid), {TIE: ("open", None)})
    switches = {one["ends"]: one["switch"] for one in drawn(records)["lines"] if one["switch"]}
    assert switches == {("3", "4"): "s1", TIE: "tie"}

    records.publish(event(5, EventKind.SENSOR_FAULT, buses=["pmu"]), of_records(10, tie_closed=True))
    assert (places(records), unusual_lines(records)) == (places(grid), {("3", "4"): ("open", None)})
    buses = drawn(records)["buses"]
    assert [bus["name"] for bus in buses if bus["fault"]] == ["4"]
    assert not any(bus["hidden"] or bus["cut_off"] for bus in buses)
