"""The sockets to one source, behind one queue of what they receive."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, NamedTuple

from streamid._service.bridge.address import Address
from streamid._service.failures import ListenError

CONNECT_TIMEOUT_S = 5.0

_READ_BYTES = 1 << 16
_QUEUED_READS = 1024
# Datagrams wait here while the bridge is busy; the system may grant less.
_UDP_BUFFER_BYTES = 4 << 20


class Received(NamedTuple):
    sender: str
    by_tcp: bool
    data: bytes


class Link:
    """`send` takes commands to the device, and does nothing where the bridge only listens."""

    def __init__(self) -> None:
        self.send: Callable[[bytes], None] = lambda _: None
        self.device_host: str | None = None
        self.queue: asyncio.Queue[Received | OSError] = asyncio.Queue(_QUEUED_READS)

    async def receive(self, timeout_s: float) -> Received | None:
        """None if nothing comes in time. Raises `OSError` once the connection has ended."""
        try:
            async with asyncio.timeout(timeout_s):
                received = await self.queue.get()
        except TimeoutError:
            return None
        if isinstance(received, OSError):
            raise received
        return received


@asynccontextmanager
async def open_link(address: Address, on_overflow: Callable[[], None]) -> AsyncIterator[Link]:
    """`on_overflow` is called for each datagram that comes faster than it can be read."""
    link, loop = Link(), asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        datagrams = None
        if address.listen:
            try:
                datagrams, _ = await loop.create_datagram_endpoint(
                    lambda: _Datagrams(link, address, on_overflow), local_addr=address.listen
                )
            except OSError as error:
                raise ListenError(f"{address.text}: cannot listen: {error.strerror or error}") from error
            stack.callback(datagrams.close)
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            if address.device and address.tcp:
                reader, writer = await asyncio.open_connection(*address.device)
                stack.callback(writer.close)
                link.send, link.device_host = writer.write, (writer.get_extra_info("peername") or [""])[0]
                stack.callback(asyncio.create_task(_read(reader, link)).cancel)
            elif address.device:
                family = datagrams.get_extra_info("socket").family if datagrams else socket.AF_UNSPEC
                found = await loop.getaddrinfo(*address.device, family=family, type=socket.SOCK_DGRAM)
                family, _, _, _, target = min(found, key=lambda entry: entry[0] != socket.AF_INET)
                if datagrams is None:
                    # Not connected, because devices may answer from another port than they listen on.
                    datagrams, _ = await loop.create_datagram_endpoint(
                        lambda: _Datagrams(link, address, on_overflow), family=family
                    )
                    stack.callback(datagrams.close)
                send_to = datagrams.sendto
                link.send, link.device_host = lambda data: send_to(data, target), str(target[0])
        yield link


async def _read(reader: asyncio.StreamReader, link: Link) -> None:
    try:
        while data := await reader.read(_READ_BYTES):
            await link.queue.put(Received(link.device_host or "", True, data))
        raise ConnectionError("the device closed the connection")
    except OSError as error:
        await link.queue.put(error)


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, link: Link, address: Address, on_overflow: Callable[[], None]) -> None:
        self._link, self._from_anyone, self._on_overflow = link, address.device is None, on_overflow

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        if self._from_anyone or addr[0] == self._link.device_host:
            try:
                self._link.queue.put_nowait(Received(addr[0], False, data))
            except asyncio.QueueFull:
                self._on_overflow()
