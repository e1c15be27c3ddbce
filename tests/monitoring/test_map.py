"""The records' feeder on the page: its geometry, its states, and both in Chromium."""

import json
import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from playwright.sync_api import expect
from streamid_sim import circuits

from streamid._core.messages import Candidate, Difference, EventKind, TapState
from streamid._measurement.records import Meter, Records
from streamid._network.elements import Port, Switch
from streamid._network.network import Bus, Network
from streamid._service.http.page.bus_positions import completed, given_positions
from streamid._service.http.page.documents import detail, geometry
from streamid._service.status import ServiceStatus
from tests.monitoring.mapped import model_of
from tests.monitoring.stage import Grid, event, model, served
from tests.records.grids import records_of

MARKET = {"opened": [("11", "41")], "names": ["line.sw_market"], "lost_supply": ["41", "42", "43"]}
CANDIDATES = [
    Candidate(opened=[("9", "58")], names=["fuse.f58", "line.l58"], probability=0.7),
    Candidate(opened=[("58", "59")], names=["line.l59"], probability=0.3),
]


@pytest.fixture(scope="module")
def town():
    return records_of(circuits.TOWN.master, circuits.TOWN.meters)


@pytest.fixture
def service_status():
    return ServiceStatus(unready_reason=None)


@pytest.fixture
def grid(service_status, town):
    return Grid(service_status, records=town).publish(model_of(town))


def with_positions(records, position):
    buses = tuple(bus._replace(position=position(bus)) for bus in records.network.buses)
    return replace(records, network=replace(records.network, buses=buses))


def states(grid):
    """Of the branches that are not as recorded, and the buses without supply."""
    fixed, state = geometry(grid.view), detail("north", grid.view)["map"]
    changed = {
        fixed["branches"][k][0]: phases or closed
        for k, closed, _, phases in state["branches"]
        if phases or closed != fixed["branches"][k][4]
    }
    return changed, [fixed["buses"][k][0] for k in state["unsupplied"]]


def test_buses_without_coordinates_lie_between_or_near_those_with_some():
    pairs = [("a", "b"), ("b", "m"), ("m", "n"), ("n", "c"), ("m", "t"), ("x", "y")]
    pairs += [("t", f"home{k}") for k in range(8)]
    given = {"a": 0j, "b": 100 + 0j, "c": 400 + 0j}
    at = completed(given, [*{bus: 0 for pair in pairs for bus in pair}, "alone"], pairs)
    assert [at[bus] for bus in "abmnc"] == pytest.approx([0, 100, 200, 300, 400])
    assert all(abs(at[f"home{k}"] - at["m"]) < 100 for k in range(8))
    assert len(at) == 17
    assert min(abs(a - b) for a, b in combinations(at.values(), 2)) > 5


def test_degrees_keep_their_shape_and_useless_coordinates_count_as_none():
    def given(*positions):
        return given_positions(Network(tuple(Bus(str(k), 0, at) for k, at in enumerate(positions))))

    at = given((10.0, 60.0), (10.02, 60.0), (10.0, 60.01), (math.nan, 1.0), None)
    assert len(at) == 3
    assert abs(at["1"] - at["0"]) == pytest.approx(abs(at["2"] - at["0"]), rel=1e-3)
    assert given((0.0, 0.0), (0.0, 0.0), None) == {}


def test_records_without_coordinates_are_a_schematic(service_status, town):
    bare = with_positions(town, lambda _: None)
    fixed = geometry(Grid(service_status, records=bare).publish(model_of(bare)).view)
    assert fixed["schematic"]
    assert len({(x, y) for _, x, y, *_ in fixed["buses"]}) == len(town.network.buses)


def test_another_method_keeps_its_own_diagram(service_status, town):
    shown = detail("north", Grid(service_status, records=town).publish(model([("1", "2")])).view)
    assert "map" not in shown
    assert [bus["name"] for bus in shown["buses"]] == ["1", "2"]


def test_an_alarm_shows_at_once_until_it_is_retracted_or_a_model_follows(grid, town):
    alarm = event(5, **MARKET)
    assert states(grid.publish(alarm)) == ({"line.sw_market": False}, ["41", "42", "43"])
    assert states(grid.publish(event(6, EventKind.RETRACTION, refers_to=alarm.id))) == ({}, [])
    grid.publish(event(7, **MARKET), model_of(town, 10, ["line.tie_east"]))
    assert states(grid) == ({"line.tie_east": True}, [])


def test_single_phases_add_up_and_a_plain_line_can_be_open(grid, town):
    fuse = [("10", "61")]
    assert states(grid.publish(event(1, opened=fuse, phases=["b"])))[0] == {"line.l61": "b"}
    assert states(grid.publish(event(2, opened=fuse, phases=["a"])))[0] == {"line.l61": False}
    assert states(grid.publish(event(3, closed=fuse, phases=["b"])))[0] == {"line.l61": "a"}
    broken = Difference(kind="missing", ends=("58", "59"), name="line.l59", summary="")
    lines = [line for line in grid.model.lines if line.name != broken.name]
    assert states(grid.publish(model_of(town, 10, lines=lines, differences=[broken])))[0] == {
        "line.l59": False
    }


def symbol(page, name):
    return page.locator(f"#map [data-name={json.dumps(name)}]")


def names_of(page, selector):
    return page.locator(f"#map [data-name]:has({selector})").evaluate_all(
        "(all) => all.map((one) => one.dataset.name).sort()"
    )


def centre(locator):
    """In pixels of the map."""
    return complex(*map(float, locator.get_attribute("transform").removeprefix("translate(")[:-1].split()))


def assert_names_are_apart(page):
    boxes = page.locator("#map text").evaluate_all(
        "(all) => all.map((one) => one.getBBox()).map((b) => [b.x, b.y, b.x + b.width, b.y + b.height])"
    )
    assert len(boxes) > 3
    assert not [
        (a, b)
        for a, b in combinations(boxes, 2)
        if a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
    ]


@pytest.mark.filterwarnings("ignore:Pydantic serializer")  # of the kind that this version lacks
def test_the_town_is_drawn_at_its_coordinates_with_its_states(page, service_status, grid, town):
    tap = TapState(
        name="transformer.reg_b", phases=["b"], position=-3, position_std=0.1, recorded_position=0, ratio=1
    )
    grid.publish(model_of(town, 10, ["line.tie_east", "line.sw_hill", "capacitor.cap_river"], taps=[tap]))
    with served(service_status) as url:
        page.goto(url)
        expect(page.locator("#map .symbol.is-meter")).to_have_count(5)
        drawn = [centre(symbol(page, bus)) for bus in ("grid", "72", "79")]
        true = [complex(-450, 0), complex(7000, -2600), complex(7450, 1750)]
        scale = abs(drawn[1] - drawn[0]) / abs(true[1] - true[0])
        assert np.diff(drawn) == pytest.approx(scale * np.diff(true), abs=0.5)
        assert names_of(page, ".differs") == ["capacitor.cap_river", "line.sw_hill", "line.tie_east"]
        assert names_of(page, ".is-switch.open") == ["line.sw_hill", "line.tie_lane", "line.tie_market"]
        switches = page.locator("#switches")
        hill = switches.get_by_role("row", name="sw_hill").get_by_role("cell")
        expect(hill).to_have_text(["13–14", "open", "closed", "> 99 %"])
        expect(switches.get_by_role("row", name="reg_a")).to_contain_text("b −3")
        assert_names_are_apart(page)

        grid.publish(event(11, EventKind.SENSOR_FAULT, buses=["pmu21"]), event(12, expected=False, **MARKET))
        expect(page.locator("#map .wire.dead")).to_be_attached()
        expect(page.locator("#banners")).to_contain_text("3 buses are without supply")
        expect(page.locator(".banner.alarm")).to_contain_text("it was not expected")
        expect(symbol(page, "line.sw_market").locator(".named.open")).to_be_visible()
        assert names_of(page, ".fault") == ["pmu21"]

        unknown = event(14).model_copy(update={"kind": "some_later_kind", "id": "later"})
        grid.publish(event(13, candidates=CANDIDATES), unknown)
        expect(page.locator("#events b").first).to_have_text("some later kind")
        expect(page.locator("#map text.named")).to_have_text(["f58 opened? 70 %", "l59 opened? 30 %"])
        expect(switches.get_by_role("row", name="f58").get_by_role("cell").last).to_have_text("30 %")

        page.set_viewport_size({"width": 390, "height": 800})
        expect(symbol(page, "grid")).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_records_names_stay_text(page, service_status):
    bus, name = "<script>", '<img src=x onerror="throw 1">'
    switch = Switch(name, Port(bus, (1,)), Port("__proto__", (1,)), np.zeros((1, 1), complex))
    network = Network((Bus(bus, 0, (0, 0)), Bus("__proto__", 0, (90, 0))), (switch,))
    records = Records(network, (Meter("<b>pmu", bus),))
    Grid(service_status, records=records).publish(model_of(records))
    with served(service_status) as url:
        page.goto(url)
        expect(page.locator("#switches tbody th")).to_have_text(name)
        page.get_by_label("Find a bus").fill("<img")
        page.locator("#matches button").click()
        expect(page.locator("#found")).to_contain_text(f"{name} at {bus}–__proto__")
        expect(page.locator("#map text.is-meter")).to_have_text("<b>pmu")
        assert page.locator("body script, img, #map b").count() == 0


def test_three_thousand_buses_can_be_searched_and_moved_and_are_sent_once(page, service_status, tmp_path):
    circuit = circuits.random_circuit(tmp_path, 3000, 1)
    records, asked = records_of(circuit.master, circuit.meters), []
    grid = Grid(service_status, records=records).publish(model_of(records))
    switch, bus, line = grid.model.switches[-1], records.network.buses[2500].name, grid.model.lines[-1]
    page.on("request", lambda request: asked.append(request.url))
    with served(service_status) as url:
        page.goto(url)
        expect(page.locator("#map .symbol.is-meter")).to_have_count(len(circuit.meters))
        assert_names_are_apart(page)
        assert page.locator("#switches tbody tr").count() == page.locator("#lines tbody tr").count() == 100
        assert len(page.request.get(f"{url}/page/grid?name=north").body()) < 50_000

        page.get_by_label("Find a bus").fill(bus.upper())
        page.keyboard.press("Enter")
        found, box = page.locator("#map [data-name]:has(.found)"), page.locator("#map").bounding_box()
        expect(found).to_have_attribute("data-name", bus)
        middle = complex(box["width"], box["height"]) / 2
        assert centre(found) == pytest.approx(middle, abs=1)
        assert_names_are_apart(page)

        def drawn_at():
            page.evaluate("new Promise(requestAnimationFrame)")
            return centre(found) - middle

        page.mouse.move(box["x"] + middle.real, box["y"] + middle.imag)
        page.mouse.down()
        page.mouse.move(box["x"] + middle.real + 60, box["y"] + middle.imag + 20)
        page.mouse.up()
        assert drawn_at() == pytest.approx(60 + 20j, abs=1)
        page.keyboard.press("+")
        assert drawn_at() == pytest.approx(90 + 30j, abs=1)

        grid.publish(event(5, opened=[(switch.from_, switch.to)]))
        expect(page.locator("#switches tbody th").first).to_contain_text(switch.name)
        assert drawn_at() == pytest.approx(90 + 30j, abs=1)
        page.get_by_role("button", name="Go to alarm").click()
        expect(symbol(page, switch.name)).to_be_in_viewport()

        page.get_by_label("Filter the lines").fill(f"{line.from_}–{line.to} ")
        expect(page.locator("#lines tbody th")).to_contain_text([line.name])
        assert page.locator("*").count() < 5000
    assert sum("/page/map" in one for one in asked) == 1
