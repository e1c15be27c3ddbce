"""From a stream's names, or a channel map, to terminals."""

import math

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import Terminal
from streamid._io.c37118.wiring import Wiring
from streamid._io.decoding.column_layout import Channel
from tests.c37118.wire import FLOAT, block, configuration, data, frame, parsed, settings, station, station_3

NAN = math.nan
THREE_PHASES = {"n.a": (1, 4), "n.b": (2, 5), "n.c": (3, 6)}


def numbered(count, first=1):
    return block(*(part for k in range(first, first + count) for part in (k, 0)))


def wired(*parts, channels=None):
    """Each terminal's voltage and current, and the doubts."""
    (readings,) = parsed(*parts).readings
    wiring = Wiring(readings.configuration, channels)
    frames = wiring.frames(readings)
    pairs = zip(frames.v[0].real.tolist(), frames.i[0].real.tolist(), strict=True)
    return dict(zip(map(str, frames.terminals), pairs, strict=True)), wiring.doubts


def channel(bus, quantity, name, scale=1.0):
    return Channel(Terminal(bus), quantity, f"{name}.mag", f"{name}.ang", scale)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("VA,VB,VC,IA,IB,IC", THREE_PHASES),
        ("UL1,UL2,UL3,IL1,IL2,IL3,IN", THREE_PHASES),
        ("V1,V2,V3,I1,I2,I3", THREE_PHASES),
        ("BUS A VA,BUS A VB,BUS A VC,LINE C IA,LINE C IB,LINE C IC", THREE_PHASES),
        ("Phase A volts,Phase B volts,Phase C volts,I ph A,I ph B,I ph C", THREE_PHASES),
        ("van,vbn,vcn,Ia,Ib,Ic,VAB,V0,V2", THREE_PHASES),
        ("V1LPM,VALPM,VBLPM,VCLPM,I1WPM,IAWPM,IBWPM,ICWPM", {"n.a": (2, 6), "n.b": (3, 7), "n.c": (4, 8)}),
        ("V0,V1,V2,I0,I1,I2", {"n": (2, 5)}),
        ("VA,VB,VC,V+,I+", {"n": (4, 5)}),
        ("Busbar,Infeed", {"n": (1, 2)}),
        ("VC,VA", {"n.a": (2, NAN), "n.c": (1, NAN)}),
    ],
)
def test_phases_are_found_from_the_names(names, expected):
    names = names.split(",")
    terminals, doubts = wired(configuration(station("n", names)), data(0, numbered(len(names))))
    np.testing.assert_equal(terminals, expected)
    assert doubts == []


def test_several_currents_are_not_summed_on_a_guess():
    terminals, (doubt,) = wired(configuration(station("n", ["V1", "F1 I1", "F2 I1"])), data(0, numbered(3)))
    np.testing.assert_equal(terminals, {"n": (1, NAN), "n.F1 I1": (NAN, 2), "n.F2 I1": (NAN, 3)})
    assert "'n.F1 I1' and 1 more" in doubt
    assert "--channels" in doubt


@pytest.mark.parametrize(
    ("codes", "expected"), [((6, 5), {"n.b": 2, "n.c": 1}), ((1, 1), {"n.a": 1, "n.b": 2})]
)
def test_cfg_3_states_the_phases_unless_it_says_the_same_of_all(codes, expected):
    channels = [(name, code, 1, 0) for name, code in zip(("VA", "VB"), codes, strict=True)]
    stream = frame(5, b"\0\0" + settings(station_3("n", channels, FLOAT))), data(0, numbered(2) + bytes(4))
    assert {name: v for name, (v, _) in wired(*stream)[0].items()} == expected


def test_stations_keep_their_names_and_namesakes_stay_apart():
    names = {1: "PMU", 2: "PMU", 3: "", 4: "Süd".encode("latin-1"), 5: b"=1+1\0junk", 6: "007"}
    stations = [station(name, id_code=id_code) for id_code, name in names.items()]
    terminals, _ = wired(configuration(*stations), data(0, *(numbered(2, 10 * k) for k in names)))
    volts = {name: v for name, (v, _) in terminals.items()}
    assert volts == {"PMU#1": 10, "PMU#2": 20, "3": 30, "Süd": 40, "=1+1": 50, "007": 60}


FEEDERS = configuration(station("n", ["V1", "F1 I1", "F2 I1"], id_code=12)), data(0, numbered(3))


def test_a_map_sums_branch_currents_and_may_hold_other_devices():
    channels = [
        channel("7", "v", "N.v1", 100),
        channel("7", "i", "n.F1 I1", -1),
        channel("7", "i", "#12.F2 I1", -1),
    ]
    channels += [channel("8", "v", "s.V1"), channel("8", "i", "s.I1")]
    assert wired(*FEEDERS, channels=channels) == ({"7": (100, -5)}, [])


@pytest.mark.parametrize(
    ("voltage", "current", "cause"),
    [
        ("x.V1", "x.I1", "none of the stream's columns, which are such as 'n.V1.mag'"),
        ("n.V1", "n.F3 I1", "terminal '7' the column 'n.F3 I1.mag', which is not in the stream"),
        ("n.F1 I1", "n.F2 I1", "of a voltage, which the stream says they are not"),
    ],
)
def test_a_map_that_does_not_fit_is_refused(voltage, current, cause):
    with pytest.raises(InputError, match=cause):
        wired(*FEEDERS, channels=[channel("7", "v", voltage), channel("7", "i", current)])


def test_a_map_may_give_a_terminal_no_current():
    np.testing.assert_equal(wired(*FEEDERS, channels=[channel("7", "v", "n.V1")]), ({"7": (1, NAN)}, []))
