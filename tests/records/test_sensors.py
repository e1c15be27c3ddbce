"""Devices that go wrong are named as that, and the others keep watch."""

from dataclasses import replace

import pytest
from streamid_sim import circuits
from streamid_sim.circuits import TOWN, Open

from tests.records.grids import Run

LATER = Open(95, "line.sw_hill")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (circuits.ClockSlip(70, "pmu21"), "clock"),
        (circuits.GainJump(70, "pmu8"), "voltage_gain"),
        (circuits.GainJump(70, "pmu21", quantity="i", factor=1.1), "current_gain"),
        (circuits.ReversedCurrent(70, "pmu8"), "reversed_current"),
        (circuits.SwappedPhases(70, "pmu31"), "swapped_phases"),
        (circuits.SilentDevice(70, "pmu21"), "silent"),
        (circuits.FrozenValue(70, "pmu21"), "frozen"),
        (circuits.ReversedCurrent(0, "pmu8"), "reversed_current"),
        (circuits.SwappedPhases(0, "pmu31"), "swapped_phases"),
    ],
    ids=str,
)
def test_a_fault_is_named_and_a_later_switching_still_is(fault, cause):
    sensor, alarm = Run.of(TOWN, 100, [fault, LATER]).events()
    assert (sensor.kind, sensor.cause, sensor.buses) == ("sensor_fault", cause, [fault.bus])
    assert alarm.names == [LATER.element]


def test_a_clock_that_comes_back_is_reported_as_recovered():
    fault, recovery = Run.of(TOWN, 110, [circuits.ClockSlip(70, "pmu21", until_s=90)]).events()
    assert (recovery.kind, recovery.refers_to) == ("sensor_recovered", fault.id)


def test_a_pmu_at_another_bus_than_recorded_is_named_and_the_model_says_learning():
    really = ("16", "line.l17")
    meters = [replace(one, really_at=really) if one.device == "pmu21" else one for one in TOWN.meters]
    run = Run.of(TOWN, 200, meters=meters)
    assert run.events("topology_change") == []
    assert all(model.status == "learning" for model in run.models)
    assert "pmu21" in run.models[-1].reason
