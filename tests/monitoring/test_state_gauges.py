"""The series of switches, capacitors, taps and supply."""

from streamid._core.messages import SwitchState, TapState
from streamid._service.metrics.line_gauges import MOST_OF_A_KIND
from streamid._service.status import ServiceStatus
from tests.monitoring.stage import Grid, event, model
from tests.monitoring.test_observer import series


def test_states_are_bounded_and_those_unlike_the_records_are_kept():
    names, status = [f'sw "{k}"' for k in range(1000)], ServiceStatus()
    switches = [
        SwitchState(
            name=name, from_="1", to="2", closed=name != names[-1], recorded_closed=True, probability=0.99
        )
        for name in names
    ]
    tap = TapState(name="reg", phases=["a"], position=-3, position_std=0.1, recorded_position=2, ratio=0.98)
    Grid(status).publish(model([("1", "2")], switches=switches, taps=[tap], unsupplied=names))
    closed = series(status, "switch_closed", "name")
    assert len(closed) == len(series(status, "bus_unsupplied", "bus")) == MOST_OF_A_KIND
    assert (closed[names[-1],], series(status, "switch_unlike_records", "name")[names[-1],]) == (0, 1)
    assert series(status, "tap_position", "name", "phases") == {("reg", "a"): -3}
    assert series(status, "switch_closed", "name", detail=False) == {}


def test_expected_alarms_do_not_push_an_unexpected_one_off_the_scrape():
    status = ServiceStatus()
    Grid(status).publish(event(0, expected=False), *(event(k, expected=True) for k in range(1, 30)))
    assert ("topology_change-0", "false") in series(status, "event_timestamp_seconds", "event_id", "expected")
