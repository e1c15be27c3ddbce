"""The TCP segments and UDP datagrams in captured packets, with IP fragments joined."""

from __future__ import annotations

import struct
from typing import NamedTuple

from streamid._io.captures.pcap import Packet

_TCP, _UDP = 6, 17
_ETHERNET = 1
# Loopback (two kinds), bare IP (three kinds), and Linux's "any" interface (two kinds).
_LINK_HEADER_BYTES = {0: 4, 108: 4, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_MAX_UNFINISHED_DATAGRAMS = 64
_MAX_FRAGMENTS = 128


class Flow(NamedTuple):
    """One direction of a connection."""

    protocol: int
    sender: bytes
    receiver: bytes
    ports: bytes


class Segment(NamedTuple):
    """`sequence` numbers the first byte in TCP and is None in UDP. `opens` is TCP's SYN."""

    flow: Flow
    data: bytes
    sequence: int | None = None
    opens: bool = False


class _Fragment(NamedTuple):
    protocol: int
    sender: bytes
    receiver: bytes
    identity: int
    offset: int
    more: bool
    data: bytes


class Network:
    """Takes the packets of one capture in turn."""

    def __init__(self) -> None:
        self.unknown_link_types: set[int] = set()
        self._unfinished: dict[tuple[object, ...], dict[int, _Fragment]] = {}

    def segment(self, packet: Packet) -> Segment | None:
        """None for other traffic, for a malformed packet, and for a fragment that completes nothing."""
        try:
            fragment = _ip(self._without_link_header(packet))
            if fragment is None or (data := self._joined(fragment)) is None:
                return None
            flow = Flow(fragment.protocol, fragment.sender, fragment.receiver, data[:4])
            if fragment.protocol == _TCP:
                sequence, words, flags = struct.unpack_from(">4xI4xBB", data)
                opens = bool(flags & 0x02)
                return Segment(flow, data[4 * (words >> 4) :], sequence + opens, opens)
            return Segment(flow, data[8:]) if fragment.protocol == _UDP else None
        except (IndexError, struct.error):
            return None

    def _without_link_header(self, packet: Packet) -> bytes:
        if packet.link_type == _ETHERNET:
            start = 12
            while packet.data[start : start + 2] in _VLAN_TAGS:
                start += 4
            return packet.data[start + 2 :] if packet.data[start : start + 2] in _IP_TYPES else b""
        if packet.link_type not in _LINK_HEADER_BYTES:
            self.unknown_link_types.add(packet.link_type)
            return b""
        return packet.data[_LINK_HEADER_BYTES[packet.link_type] :]

    def _joined(self, fragment: _Fragment) -> bytes | None:
        if not fragment.offset and not fragment.more:
            return fragment.data
        key = fragment[:4]
        parts = self._unfinished.setdefault(key, {})
        parts[fragment.offset] = fragment
        data = b""
        while (part := parts.get(len(data))) and part.data:
            data += part.data
            if not part.more:
                del self._unfinished[key]
                return data
        if len(parts) > _MAX_FRAGMENTS:
            del self._unfinished[key]
        elif len(self._unfinished) > _MAX_UNFINISHED_DATAGRAMS:
            del self._unfinished[next(iter(self._unfinished))]
        return None


def _ip(data: bytes) -> _Fragment | None:
    version = data[0] >> 4 if data else None
    if version == 4:
        size, identity, place, protocol, sender, receiver = struct.unpack_from(">2xHHHxB2x4s4s", data)
        # The size cuts off Ethernet's padding. It is zero where the network card does the segmenting.
        payload = data[4 * (data[0] & 0xF) : size or None]
        return _Fragment(
            protocol, sender, receiver, identity, 8 * (place & 0x1FFF), bool(place & 0x2000), payload
        )
    if version != 6:
        return None
    size, protocol, sender, receiver = struct.unpack_from(">4xHBx16s16s", data)
    payload, identity, place = data[40 : 40 + size if size else None], 0, 0
    while protocol in _IPV6_OPTIONS:
        protocol, payload = payload[0], payload[8 * (payload[1] + 1) :]
    if protocol == _IPV6_FRAGMENT:
        protocol, place, identity = struct.unpack_from(">BxHI", payload)
        payload = payload[8:]
    return _Fragment(protocol, sender, receiver, identity, place & 0xFFF8, bool(place & 1), payload)
