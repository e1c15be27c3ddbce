"""Frames and packets written field by field, for what the simulator never sends."""

import struct
from dataclasses import asdict

import numpy as np
import streamid_sim as sim
from streamid_sim._c37118_frames import checksum

from streamid._io.c37118.cfg_frames import Configuration
from streamid._io.c37118.data_frames import Readings
from streamid._io.c37118.parser import Parser, Problem

SECOND = 1_767_225_600
POLAR, FLOAT, FLOAT_ANALOGUES, FLOAT_FREQUENCY = 1, 2, 4, 8
DEVICE, CLIENT = bytes([127, 0, 0, 2]), bytes([127, 0, 0, 3])


def frame(kind, body, fraction=0, second=SECOND, id_code=7, version=2, quality=0):
    header = struct.pack(">BBHHI", 0xAA, kind << 4 | version, len(body) + 16, id_code, second)
    message = header + bytes([quality]) + fraction.to_bytes(3) + body
    return message + checksum(message)


def station(
    name="north", channels=("V1", "I1"), form=FLOAT, step=100_000, id_code=1, analogues=0, digitals=0
):
    """For a CFG-2 at 50 Hz. A channel is a current if a word of its name starts with I."""
    names = [*channels, *["x"] * (analogues + 16 * digitals)]
    is_current = [any(word.startswith("I") for word in channel.split()) for channel in channels]
    return b"".join(
        [
            (name if isinstance(name, bytes) else name.encode()).ljust(16),
            struct.pack(">5H", id_code, form, len(channels), analogues, digitals),
            *(name.encode().ljust(16) for name in names),
            *(bytes([current]) + step.to_bytes(3) for current in is_current),
            bytes(4 * (analogues + digitals)),
            struct.pack(">2H", 1, 0),
        ]
    )


def station_3(name, channels, form):
    """For a CFG-3 at 60 Hz, with an analogue value and a digital word. Channels are (name, type, Y, θ)."""

    def text(name):
        return bytes([len(name.encode())]) + name.encode()

    return b"".join(
        [
            text(name) + struct.pack(">H16x4H", 1, form, len(channels), 1, 1),
            *(text(channel[0]) for channel in channels),
            text("x") * 17,
            *(struct.pack(">2xBxff", *channel[1:]) for channel in channels),
            struct.pack(">ff4x3fc2i2H", 1, 0, 48.1, 11.6, 520, b"P", 40_000, 20_000, 0, 0),
        ]
    )


def settings(*stations, time_base=1_000_000, rate=50):
    stations = stations or [station()]
    return struct.pack(">IH", time_base, len(stations)) + b"".join(stations) + struct.pack(">h", rate)


def configuration(*stations, time_base=1_000_000, rate=50, **header):
    return frame(3, settings(*stations, time_base=time_base, rate=rate), **header)


def block(*numbers, status=0, kinds=None):
    """A PMU's part of a data frame: floats and an integer frequency, unless `kinds` says otherwise."""
    return struct.pack(f">H{kinds or f'{len(numbers)}f4x'}", status, *numbers)


def data(row, *blocks, **header):
    """The frame of this row at 50 frames/s; by default, its voltage is 230 more than the row's number."""
    header = {"second": SECOND + row // 50, "fraction": row % 50 * 20_000} | header
    return frame(0, b"".join(blocks) or block(230 + row, 0, 1, 0), **header)


def rows(numbers, **header):
    return b"".join(data(row, **header) for row in numbers)


class Parsed:
    def __init__(self, pieces, **options):
        parser = Parser(**options)
        events = [event for piece in pieces for event in parser.feed(piece)] + parser.finish()
        self.counts = {name: count for name, count in asdict(parser.counts).items() if count}
        self.configurations = [event for event in events if isinstance(event, Configuration)]
        self.problems = [event.cause for event in events if isinstance(event, Problem)]
        self.readings = [event for event in events if isinstance(event, Readings)]
        self.time_s = [time_s for each in self.readings for time_s in each.time_s.tolist()]
        self.phasors = [row for each in self.readings for row in each.phasors.tolist()]
        self.frequency_hz = [row for each in self.readings for row in each.frequency_hz.tolist()]
        self.volts = [row[0].real for row in self.phasors if row]

    def summary(self):
        return self.counts, self.configurations, self.problems, self.time_s, self.phasors, self.frequency_hz


def parsed(*parts, **options):
    """What the parser makes of the bytes whole, which must be what it makes of them one by one."""
    stream = b"".join(parts)
    whole = Parsed([stream], **options)
    singly = Parsed((stream[k : k + 1] for k in range(len(stream))), **options)
    np.testing.assert_equal(singly.summary(), whole.summary())
    return whole


def simulated(feeder, seconds, *schedule, **wire):
    scenario = sim.Scenario(sim.load_feeder(feeder), seconds, schedule)
    recording = sim.simulate(scenario, seed=1)
    return recording, sim.Encoder(recording, 50, 50, sim.Wire(**wire))


def ipv4(protocol, payload, sender=DEVICE, place=0):
    return (
        struct.pack(">BxHHHBB2x", 0x45, 20 + len(payload), 9, place, 64, protocol) + sender + CLIENT + payload
    )


def ipv6(protocol, payload):
    return struct.pack(">B3xHBB", 0x60, len(payload), protocol, 64) + (1).to_bytes(16) * 2 + payload


def tcp(sequence, payload, flags=0x18, port=4712):
    return struct.pack(">HHI4xBBH4x", port, 40_000, sequence % 2**32, 0x50, flags, 65535) + payload


def udp(payload):
    return struct.pack(">HHH2x", 4713, 40_000, 8 + len(payload)) + payload


def ethernet(packet, tags=b""):
    return (bytes(12) + tags + (b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd") + packet).ljust(
        60, b"\0"
    )


def pcap(packets, link_type=101, order="<", magic=0xA1B2C3D4):
    header = struct.pack(f"{order}IHH8xII", magic, 2, 4, 65535, link_type)
    return header + b"".join(struct.pack(f"{order}4I", SECOND, 0, len(p), len(p)) + p for p in packets)
