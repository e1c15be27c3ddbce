"""The packets of a pcap or pcapng file."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from io import BufferedIOBase
from typing import NamedTuple

from streamid._core.errors import InputError

MAX_BLOCK_BYTES = 16 << 20

_PCAPNG = b"\x0a\x0d\x0d\x0a"
# With microseconds and with nanoseconds.
_PCAP_BYTE_ORDERS = {
    b"\xd4\xc3\xb2\xa1": "<",
    b"\x4d\x3c\xb2\xa1": "<",
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xa1\xb2\x3c\x4d": ">",
}
_PCAPNG_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6


class CutShortError(InputError):
    """The file ends within a packet, as it does when the program that wrote it was killed."""


class Packet(NamedTuple):
    link_type: int
    data: bytes


def is_pcap(start: bytes) -> bool:
    return start[:4] in _PCAP_BYTE_ORDERS or (start[:4] == _PCAPNG and start[8:12] in _PCAPNG_BYTE_ORDERS)


def read_packets(file: BufferedIOBase) -> Iterator[Packet]:
    """Of a file that `is_pcap`."""
    magic = file.read(4)
    return _pcapng_packets(file) if magic == _PCAPNG else _pcap_packets(file, _PCAP_BYTE_ORDERS[magic])


def _pcap_packets(file: BufferedIOBase, order: str) -> Iterator[Packet]:
    (link_type,) = struct.unpack(f"{order}16xI", _exactly(file, 20))
    while first := file.read(1):
        (size,) = struct.unpack(f"{order}8xI4x", first + _exactly(file, 15))
        yield Packet(link_type & 0xFFFF, _exactly(file, size))


def _pcapng_packets(file: BufferedIOBase) -> Iterator[Packet]:
    kind, order = _PCAPNG, "<"
    link_types: list[int] = []
    while kind:
        start = _exactly(file, 8)
        if kind == _PCAPNG:
            order, link_types = _PCAPNG_BYTE_ORDERS.get(start[4:], order), []
        number, size = struct.unpack(f"{order}II", kind + start[:4])
        body = (start[4:] + _exactly(file, size - 12))[:-4]
        try:
            if number == _INTERFACE:
                link_types += struct.unpack_from(f"{order}H", body)
            elif number == _ENHANCED_PACKET:
                interface, captured = struct.unpack_from(f"{order}I8xI", body)
                yield Packet(link_types[interface], body[20 : 20 + captured])
            elif number == _SIMPLE_PACKET:
                yield Packet(link_types[0], body[4:])
        except (IndexError, struct.error):
            raise InputError(f"the capture is damaged before byte {file.tell():,}") from None
        kind = file.read(4)


def _exactly(file: BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= MAX_BLOCK_BYTES:
        raise InputError(f"the capture is damaged before byte {file.tell():,}: no packet has {size:,} bytes")
    data = file.read(size)
    if len(data) < size:
        raise CutShortError("the capture ends in the middle of a packet")
    return data
