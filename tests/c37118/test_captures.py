"""Captures as recordings."""

import gzip
import json
import random
import struct
from pathlib import Path

import numpy as np
import pytest
import streamid_sim as sim

from streamid._core.errors import InputError
from streamid._core.frames import Frames, Terminal
from streamid._io.c37118.framing import Command, command_frame
from streamid._io.recordings.recording import read_recording
from tests.c37118.tshark import assert_as_shown, dissected, tshark
from tests.c37118.wire import (
    SECOND,
    block,
    checksum,
    configuration,
    data,
    ethernet,
    ipv4,
    ipv6,
    pcap,
    rows,
    simulated,
    station,
    tcp,
    udp,
)
from tests.cli.test_commands import invoke

FIELD_DATA = Path(__file__).parents[3] / "shared/field-data/c37118"
needs_field_data = pytest.mark.skipif(not FIELD_DATA.is_dir(), reason="the public captures are not here")
STREAM = configuration() + rows(range(300))
VOLTS = list(range(230, 530))


def whole(recording):
    time_s, v, i = map(np.concatenate, zip(*((c.time_s, c.v, c.i) for c in recording), strict=True))
    return Frames(time_s, recording.terminals, v, i)


@pytest.fixture
def read(tmp_path):
    def read(content, name="capture", **options):
        (tmp_path / name).write_bytes(content)
        recording = read_recording([tmp_path / name], **options)
        return whole(recording), [warning.partition(": ")[2] for warning in recording.warnings]

    return read


def volts(frames):
    return frames.v[:, 0].real.tolist()


def segments(stream=STREAM, size=100, first=1000):
    return [tcp(first + start, stream[start : start + size]) for start in range(0, len(stream), size)]


def assert_all_as_shown(frames, path):
    """Every phasor is where the default naming puts it, but for a positive sequence beside its phases."""
    time_s, shown = dissected(path)
    np.testing.assert_allclose(frames.time_s, time_s, rtol=0, atol=1e-6)
    for (bus, name), values in shown.items():
        if name != "V1LPM":
            phased = Terminal(bus, name[1].lower().replace("1", ""))
            terminal = phased if phased in frames.terminals else Terminal(f"{bus}.{name}")
            assert_as_shown(
                (frames.i if name[0] == "I" else frames.v)[:, frames.terminals.index(terminal)], values
            )
    return shown


@needs_field_data
@pytest.mark.parametrize(
    ("name", "count", "phasors"), [("1PMU_TCP", 252, 4), ("1PMU_UDP", 356, 3), ("4in1PMU_TCP", 1342, 45)]
)
def test_real_captures_give_what_tshark_shows(name, count, phasors, tmp_path):
    path = FIELD_DATA / f"C37.118_{name}.pcap"
    invoke("convert", path, tmp_path / "table.csv")
    frames = whole(read_recording([tmp_path / "table.csv"]))
    assert (len(frames), len(assert_all_as_shown(frames, path))) == (count, phasors)
    assert np.isnan(frames.i).all()

    tshark("-r", path, "-F", "pcapng", "-w", tmp_path / "again")
    again = whole(read_recording([tmp_path / "again"], chunk_rows=100))
    np.testing.assert_equal(vars(again), vars(whole(read_recording([path]))))


@needs_field_data
def test_the_standard_s_integer_example_gives_what_tshark_shows(tmp_path):
    path = FIELD_DATA / "integer-phasors.bin"
    invoke("convert", path, tmp_path / "table.parquet")
    frames = whole(read_recording([tmp_path / "table.parquet"]))
    assert (abs(frames.v[0, 0]), abs(frames.i[0, 3])) == pytest.approx((133_987, 499.87), rel=1e-5)
    (tmp_path / "wrapped").write_bytes(pcap(ipv4(6, s) for s in segments(path.read_bytes(), 454)))
    assert len(assert_all_as_shown(frames, tmp_path / "wrapped")) == 4


@needs_field_data
def test_a_real_ieee_1344_capture_is_refused_by_name():
    with pytest.raises(InputError, match=r"Sample1344\.PmuCapture: this is a capture of IEEE 1344"):
        read_recording([FIELD_DATA / "Sample1344.PmuCapture"])


@pytest.mark.parametrize("version", [2005, 2011])
@pytest.mark.parametrize("polar", [True, False])
@pytest.mark.parametrize("integer", [True, False])
def test_tshark_and_the_parser_read_the_simulator_alike(version, polar, integer, read, tmp_path):
    recording, encoder = simulated("ieee13", 0.1, version=version, polar=polar, integer=integer)
    sent = [*(encoder.configuration_3(SECOND) or encoder.configuration_2(SECOND)), *encoder.data(recording)]
    frames, warnings = read(pcap(ipv4(17, udp(frame)) for frame in sent))
    assert len(assert_all_as_shown(frames, tmp_path / "capture")) == 2 * len(recording.terminals)
    assert warnings == []
    truth = Frames.of(recording.time_s, recording.terminals, recording.v, recording.i).on(frames.terminals)
    np.testing.assert_allclose(frames.v, truth.v, rtol=1e-4 if integer else 1e-6)
    np.testing.assert_allclose(frames.i, truth.i, rtol=3e-4 if integer else 1e-6, atol=2e-5)


def test_tshark_understands_the_commands(tmp_path):
    (tmp_path / "commands").write_bytes(pcap(ipv4(17, udp(command_frame(c, 60, SECOND))) for c in Command))
    lines = tshark("-r", tmp_path / "commands", "-Y", "synphasor.checksum.status == 1").splitlines()
    assert [line.partition("Command Frame, ")[2] for line in lines] == [
        "data transmission off",
        "data transmission on",
        "send CFG-2 frame",
        "send CFG-3 frame",
    ]


@pytest.mark.parametrize(
    ("link_type", "wrap"),
    [
        (1, lambda s: ethernet(ipv4(6, s))),
        (1, lambda s: ethernet(ipv6(6, s), tags=b"\x88\xa8\0\1\x81\x00\0\2")),
        (0, lambda s: b"\2\0\0\0" + ipv4(6, s)),
        (113, lambda s: bytes(16) + ipv4(6, s)),
        (276, lambda s: bytes(20) + ipv6(0, b"\6" + bytes(7) + s)),
    ],
)
def test_link_layers(link_type, wrap, read):
    # Segments of one byte are padded by Ethernet.
    pieces = segments(STREAM[:9], 1) + segments(STREAM[9:], first=1009)
    frames, warnings = read(pcap(map(wrap, pieces), link_type))
    assert (volts(frames), warnings) == (VOLTS, [])


@pytest.mark.parametrize(
    "content",
    [
        STREAM,
        gzip.compress(STREAM),
        gzip.compress(pcap((ipv4(6, s) for s in segments()), 101, ">", 0xA1B23C4D)),
    ],
    ids=["raw", "raw in gzip", "big-endian pcap in gzip"],
)
def test_containers(content, read):
    frames, warnings = read(content)
    assert (volts(frames), warnings, frames.terminals) == (VOLTS, [], (Terminal("north"),))
    np.testing.assert_allclose(frames.time_s - SECOND, np.arange(300) / 50, atol=1e-6)


def test_tcp_out_of_order_repeated_overlapping_and_wrapping(read):
    first = 2**32 - 5000
    pieces = segments(first=first) + segments(size=170, first=first)[::3]
    chance = random.Random(1)
    pieces.sort(key=lambda piece: (int.from_bytes(piece[4:8]) - first) % 2**32 + chance.randrange(900))
    frames, warnings = read(pcap(ipv4(6, piece) for piece in [tcp(first - 1, b"", flags=2), *pieces]))
    assert (volts(frames), warnings) == (VOLTS, [])


def test_a_segment_that_the_capture_missed_costs_only_its_frames(read):
    pieces = segments(size=50)
    del pieces[10]  # bytes 500 to 550, after a configuration of 94 and in frames of 38
    frames, warnings = read(pcap(ipv4(6, piece) for piece in pieces))
    assert volts(frames) == VOLTS[:10] + VOLTS[12:]
    assert warnings == ["left out bytes in no frame with a right checksum: 26"]


def test_a_fragmented_configuration_data_by_another_protocol_and_other_traffic(read):
    datagram = udp(configuration())
    packets = [ipv4(17, datagram[48:], place=6), ipv4(17, datagram[:48], place=0x2000)]
    packets += [ipv4(6, tcp(1, b"GET / \xaa\x01\x00\x20", port=80)), ipv4(1, b"ping"), b"\x45"]
    frames, warnings = read(pcap(packets + [ipv4(6, piece) for piece in segments(rows(range(300)))]))
    assert (volts(frames), warnings) == (VOLTS, [])


def test_devices_are_joined_on_time_without_the_one_whose_clock_is_wrong(read):
    senders = {name: bytes([127, 0, 0, 10 + k]) for k, name in enumerate("abc")}
    packets = [ipv4(17, udp(configuration(station(name))), sender) for name, sender in senders.items()]
    for row in range(3000):
        packets += [
            ipv4(17, udp(data(row, second=row // 50)), senders["a"]),
            ipv4(17, udp(data(row)), senders["b"]),
        ]
        packets += [ipv4(17, udp(data(row - 7)), senders["c"])] if row >= 7 else []
    frames, warnings = read(pcap(packets), chunk_rows=256)
    np.testing.assert_equal(frames.v[:2993].real, [[np.nan, 230 + row, 230 + row] for row in range(2993)])
    assert warnings[0] == "left out data frames from a clock before 2000 or after 2034: 3,000"


def test_two_devices_under_one_name_are_not_mixed(read):
    packets = [ipv4(17, udp(STREAM))]
    other = configuration() + b"".join(data(row, block(9, 0, 1, 0)) for row in range(300))
    with pytest.raises(InputError, match="rows repeat the time of another row with other readings"):
        read(pcap([*packets, ipv4(17, udp(other), bytes([127, 0, 0, 9]))]))


def test_a_pmu_that_joins_in_mid_capture_gets_its_columns(read):
    later = configuration(station("east", id_code=2), station())
    frames, _ = read(STREAM + later + data(300, block(5, 0, 1, 0), block(530, 0, 1, 0)))
    np.testing.assert_equal(frames.v[-2:].real, [[np.nan, 529], [5, 530]])


def test_a_long_capture_comes_in_chunks(tmp_path):
    (tmp_path / "long").write_bytes(configuration() + rows(range(12_000)))
    recording = read_recording([tmp_path / "long"], chunk_rows=500)
    sizes, progress = zip(*((len(chunk), recording.bytes_read) for chunk in recording), strict=True)
    assert (sum(sizes), max(sizes) < 2000, progress[0] < recording.total_bytes / 4) == (12_000, True, True)


def test_a_channel_map_names_a_capture_s_phasors(read, tmp_path):
    (tmp_path / "map.csv").write_text(
        "bus,phase,quantity,magnitude,angle,scale\n7,,v,n.V1.mag,n.V1.ang,100\n"
        "7,,i,n.F1 I1.mag,n.F1 I1.ang,-1\n7,,i,#12.F2 I1.mag,#12.F2 I1.ang,-1\n"
    )
    stream = configuration(station("n", ["V1", "F1 I1", "F2 I1"], id_code=12)) + data(
        0, block(1, 0, 2, 0, 0, 3)
    )
    frames, warnings = read(stream, channels=tmp_path / "map.csv")
    assert (frames.terminals, warnings) == ((Terminal("7"),), [])
    assert (frames.v[0, 0], frames.i[0, 0]) == pytest.approx((100, -2 - 3j))


def test_a_capture_that_was_cut_off_is_read_as_far_as_it_goes(read):
    frames, warnings = read(pcap(ipv4(17, udp(f)) for f in (configuration(), *map(data, range(5))))[:-9])
    assert (volts(frames), warnings) == (VOLTS[:4], ["the file ends in the middle of a packet"])


IEEE_1344 = struct.pack(">IHH", 3_386_603_712, 0x4000, 26) + b"north".ljust(16)


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (IEEE_1344 + checksum(IEEE_1344), "a", "a capture of IEEE 1344"),
        (bytes(range(200)), "a.PmuCapture", "no IEEE C37.118 frames in this capture"),
        (pcap([ipv4(6, tcp(1, b"hello"))]), "a", "holds no IEEE C37.118 frames"),
        (pcap([b"radio"], link_type=105), "a", "link type 105"),
        (pcap([]) + struct.pack("<4I", 0, 0, 2**31, 0), "a", "damaged before byte 40"),
        (rows(range(9)), "a", "no CFG-2 or CFG-3 in the capture describes: 9"),
        (configuration(time_base=0) + data(0), "a", "TIME_BASE is zero"),
        (configuration() + rows(range(3), quality=15), "a", "not synchronised: 3"),
        (gzip.compress(STREAM)[:-30], "a", "gzip data is damaged"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_refused_with_its_cause(content, name, cause, read):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(content, name)


def test_damaged_packets_are_read_rightly_or_refused(read):
    chance, readable = random.Random(3), 0
    sound = pcap((ethernet(ipv4(6, piece)) for piece in segments(STREAM[:900])), link_type=1)
    for _ in range(200):
        damaged = bytearray(sound)
        for _ in range(3):
            damaged[chance.randrange(4, len(damaged))] = chance.randrange(256)
        try:
            frames, _ = read(bytes(damaged))
        except InputError:
            continue
        readable += 1
        np.testing.assert_allclose(volts(frames), 230 + (frames.time_s - SECOND) * 50, atol=1e-3)
    assert readable > 100


def test_identify_finds_the_feeder_in_a_capture(tmp_path):
    recording, encoder = simulated("cigre10", 120)
    (tmp_path / "feeder.bin").write_bytes(
        b"".join([*encoder.configuration_2(SECOND), *encoder.data(recording)])
    )
    done = invoke("identify", tmp_path / "feeder.bin", "--json")
    found = {frozenset((line["from"], line["to"])) for line in json.loads(done.stdout)["lines"]}
    assert found == {frozenset(line.ends) for line in sim.load_feeder("cigre10").lines}


@pytest.mark.parametrize("mapped", [False, True])
def test_a_station_with_a_voltage_alone(read, tmp_path, mapped):
    (tmp_path / "map.csv").write_text("bus,quantity,magnitude,angle\nn,v,n.V1.mag,n.V1.ang\n")
    content = configuration(station("n", ["V1"])) + b"".join(data(k, block(230 + k, 0)) for k in range(5))
    frames, _ = read(content, channels=tmp_path / "map.csv" if mapped else None, needs_currents=False)
    assert (frames.terminals, volts(frames)) == ((Terminal("n"),), VOLTS[:5])
    assert np.isnan(frames.i).all()
