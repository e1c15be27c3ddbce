"""A switching's whole way: C37.118, the bridge, Kafka and the service, to the alarm that names it."""

from itertools import chain
from pathlib import Path

import pytest
import streamid_sim as sim
from streamid_sim import circuits

from deploy.kafka.broker import free_port
from tests.bridge.test_process import Bridge
from tests.service import conftest, hamlet
from tests.service.harness import until

site = conftest.site

PLACES = {"149": "l115", "25": "l26", "44": "l45", "57": "l58", "76": "l77", "105": "l105"}
IEEE123 = circuits.Circuit(
    Path(__file__).parents[3] / "shared/utility/circuits/123Bus/IEEE123Switches.dss",
    tuple(circuits.Meter(f"pmu{bus}", bus, f"line.{line}") for bus, line in PLACES.items()),
)
# The circuit, how it was built, the planned closing of a tie, and an opening that nobody announced.
CASES = {
    "hamlet": (circuits.HAMLET, (), ("tie", ["10", "8"]), ("sw_end", ["6", "7"])),
    "ieee123": (
        IEEE123,
        ("edit vsource.source r1=0.01 x1=0.08 r0=0.01 x0=0.08",),
        ("sw7", ["151", "300"]),
        ("sw5", ["97", "197"]),
    ),
}
CLOSED_AT_S, OPENED_AT_S = 55, 72


@pytest.mark.parametrize("case", CASES)
def test_a_load_transfer_is_named_and_only_its_planned_half_is_expected(case, site, tmp_path):
    circuit, edits, (tie, tie_ends), (switch, switch_ends) = CASES[case]
    if not circuit.master.exists():
        pytest.skip(f"{circuit.master.name} is absent")
    service = site.start("--config", hamlet.config_file(tmp_path, circuit), stale_s=3600)
    port = free_port()
    bridge = Bridge(site, tmp_path, f"tcp://127.0.0.1:{port}", "--grid", hamlet.GRID)
    schedule = [circuits.Close(CLOSED_AT_S, f"line.{tie}"), circuits.Open(OPENED_AT_S, f"line.{switch}")]
    plant = circuits.as_built(circuit.master, 1, edits=edits)
    chunks = circuits.Simulation(plant, circuit.meters, OPENED_AT_S + 2, schedule, seed=1).chunks()
    first = next(chunks)

    service.ready()
    site.send([(hamlet.GRID.encode(), hamlet.report(0, tie.upper(), "closed", until=600))], "switching")
    service.wait_for_records(1)
    concentrator = sim.Concentrator(sim.Encoder(first, hamlet.RATE_HZ, 60, sim.Wire()), port=port)
    concentrator.serve(chain([first], chunks), 200, patience_s=60)

    def alarms():
        return [event for event in site.messages("events") if event["kind"] == "topology_change"]

    until(lambda: sum(e["kind"] == "topology_change" for e in service.logged("event")) >= 2, "two alarms")
    assert bridge.stop()[0]["dropped_frames"] == 0
    closing, opening = alarms()
    assert (closing["closed"], closing["opened"], closing["expected"]) == ([tie_ends], [], True)
    assert (opening["closed"], opening["opened"], opening["expected"]) == ([], [switch_ends], False)
    for alarm, name, at_s in ((closing, tie, CLOSED_AT_S), (opening, switch, OPENED_AT_S)):
        assert [own.casefold().removeprefix("line.") for own in alarm["names"]] == [name]
        assert 0 < alarm["detected_at"] - (hamlet.START_S + at_s) <= 0.3
        assert alarm["lost_supply"] == []
    assert site.messages("rejected") == []
