"""The C37.118 client against devices on loopback, with the outbox in place of the broker."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

import numpy as np
import pytest
import streamid_sim as sim

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.c37118.parser import Parser
from streamid._service.bridge import pmu_client as device
from streamid._service.bridge.address import parse_address
from streamid._service.bridge.intake import Intake
from streamid._service.bridge.outbox import Outbox
from streamid._service.bridge.pmu_client import Device, DeviceCounts
from streamid._service.failures import ListenError
from tests.c37118.wire import SECOND, block, configuration, data, rows, simulated, station
from tests.service.harness import frames_of

OFF, ON, CFG_2, CFG_3 = 1, 2, 5, 6


@pytest.fixture(autouse=True)
def _ask_again_soon(monkeypatch):
    monkeypatch.setattr(device, "ASK_AGAIN_S", 0.3)


async def received(source, count, stale_s=20):
    """Runs the client until it has so many frames, and gives their batches and its counts."""
    outbox, counts = Outbox(10**8), DeviceCounts()
    task = asyncio.create_task(
        Device(parse_address(source), Intake(outbox, None), counts, stale_s, False).run()
    )
    try:
        async with asyncio.timeout(60):
            while outbox.waiting_frames < count and not task.done():
                await asyncio.sleep(0.01)
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
    outbox.seal()
    return outbox.take(10**8), counts


def volts(batches):
    return [value for batch in batches for value in batch.v[:, 0].real.tolist()]


@asynccontextmanager
async def scripted(*connections):
    """A device that on each connection answers (command, bytes) in turn, ignoring other commands.

    It hangs up where the bytes are None. The list that it gives holds all the commands that it got.
    """
    scripts, commands = iter(connections), []

    async def talk(reader, writer):
        script = list(next(scripts, ()))
        with suppress(asyncio.IncompleteReadError, OSError):
            while not script or script[0][1] is not None or script[0][0]:
                commands.append(int.from_bytes((await reader.readexactly(18))[14:16]))
                if script and script[0][0] == commands[-1]:
                    if (answer := script.pop(0)[1]) is None:
                        break
                    writer.write(answer)
        writer.close()

    async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}/7", commands
        await asyncio.sleep(0.1)


def against(*connections, count, **options):
    async def run():
        async with scripted(*connections) as (source, commands):
            return *await received(source, count, **options), commands

    return asyncio.run(run())


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
@pytest.mark.parametrize(
    "wire", [{"fragment_bytes": 400}, {"version": 2005, "polar": False}], ids=["2011", "2005"]
)
def test_the_simulator_s_frames_arrive(scheme, wire):
    recording, encoder = simulated("ieee13", 1, sim.SilentDevice(0.5, "675"), id_code=60, **wire)
    server = sim.Concentrator(encoder, port=0, udp=scheme == "udp")

    async def run():
        serving = asyncio.to_thread(server.serve, [recording], speed=10, patience_s=20)
        return await asyncio.gather(received(f"{scheme}://127.0.0.1:{server.port}/60", 50), serving)

    ((batch,), counts), served = asyncio.run(run())
    truth = frames_of(recording)
    assert (served, batch.terminals, counts.invalid_readings) == (50, truth.terminals, 25)
    np.testing.assert_allclose(batch.time_s, truth.time_s, rtol=0, atol=1e-6)
    np.testing.assert_allclose([batch.v, batch.i], [truth.v, truth.i], rtol=1e-6)


def test_it_reconnects_resynchronises_and_turns_the_data_off():
    first = [(CFG_3, configuration()), (ON, rows(range(3)) + data(3)[:20]), (None, None)]
    second = [(CFG_3, configuration()), (ON, b"\xaa\x01\x7f\xffnoise" + rows(range(4, 6)))]
    batches, counts, commands = against(first, second, count=5)
    assert (volts(batches), counts.connections, counts.skipped_bytes) == ([230, 231, 232, 234, 235], 2, 29)
    assert commands[-1] == OFF


def test_a_device_that_hangs_up_on_cfg_3_is_asked_for_cfg_2():
    batches, _, commands = against([(CFG_3, None)], [(CFG_2, configuration()), (ON, rows(range(2)))], count=2)
    assert (volts(batches), commands[:2]) == ([230, 231], [CFG_3, CFG_2])


def test_a_connection_that_falls_silent_is_made_anew():
    scripts = [[(CFG_3, configuration()), (ON, rows(sent))] for sent in ([0, 1], [2, 3])]
    batches, counts, _ = against(*scripts, count=4, stale_s=1)
    assert (volts(batches), counts.connections) == ([230, 231, 232, 233], 2)


def test_a_changed_configuration_is_asked_for_and_followed():
    wider = [data(row, block(5, 0, 1, 0), block(6, 0, 1, 0)) for row in (2, 3)]
    script = [(CFG_3, configuration()), (ON, rows(range(2)) + wider[0])]
    script += [(CFG_3, configuration(station(), station("south", id_code=2))), (ON, wider[1])]
    (before, after), counts, _ = against(script, count=4)
    assert (before.v.tolist(), after.v.tolist()) == ([[230], [231]], [[5, 6], [5, 6]])
    assert (counts.connections, counts.unconfigured_frames) == (1, 0)


@pytest.mark.parametrize("commanded", [False, True])
def test_data_at_a_fixed_udp_port(commanded):
    port = free_udp_port()

    async def send():
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for row in range(5000):
                unasked = configuration() if row % 10 == 9 and not commanded else b""
                sender.sendto(data(row) + unasked, ("127.0.0.1", port))
                await asyncio.sleep(0.005)

    async def run():
        async with scripted([(CFG_3, configuration())]) as (source, _):
            sending = asyncio.create_task(send())
            place = f"{source}?listen=" if commanded else "listen://"
            batches, _ = await received(f"{place}127.0.0.1:{port}", 30)
            sending.cancel()
            return volts(batches)

    got = asyncio.run(run())
    assert got[:30] == [got[0] + k for k in range(30)]


def test_a_port_that_is_taken_is_reported():
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        with pytest.raises(ListenError, match="cannot listen: Address already in use"):
            asyncio.run(received(f"listen://127.0.0.1:{taken.getsockname()[1]}", 1))


def test_two_sources_of_one_terminal_are_never_mixed():
    outbox = Outbox(10**6)
    intake = Intake(outbox, None)
    first = Parser()
    intake.take("one", first.feed(configuration()))
    with pytest.raises(InputError, match="two: terminal 'north' also comes from one"):
        intake.take("two", Parser().feed(configuration()))
    intake.take("one", first.feed(rows(range(3))))
    intake.take("two", Parser().feed(configuration() + rows(range(5))))
    assert (outbox.waiting_frames, intake.unmapped_frames) == (3, 5)


def test_a_full_outbox_drops_the_oldest_and_keeps_the_order_of_a_failed_send():
    outbox = Outbox(100_000)
    for start in range(0, 5000, 100):
        time_s = SECOND + np.arange(start, start + 100)
        outbox.put(Frames.of(time_s, ["1"], np.ones((100, 1)), np.ones((100, 1))))
        outbox.seal()
    # A batch is 4,000 bytes of numbers and 768 besides.
    assert (outbox.waiting_frames, outbox.dropped_frames) == (2000, 3000)
    assert len(outbox.take(10_000)) == 3
    outbox.give_back()
    time_s = np.concatenate([batch.time_s for batch in outbox.take(10**6)])
    assert ((time_s - SECOND).tolist(), outbox.drained.is_set()) == (list(range(3000, 5000)), False)
    outbox.settle()
    assert (outbox.sent_frames, outbox.waiting_frames, outbox.drained.is_set()) == (2000, 0, True)
