"""`streamid simulate --serve`: the simulated feeder as a C37.118 concentrator."""

import re
from enum import StrEnum
from itertools import chain
from typing import TYPE_CHECKING

from streamid._cli.rendering.terminal import tell
from streamid._core.errors import InputError

if TYPE_CHECKING:
    from streamid_sim import Scenario

_PLACE = re.compile(r"(?:(?P<scheme>tcp|udp)://)?(?:(?P<host>[^/]+):)?(?P<port>\d{1,5})(?:/(?P<id>\d{1,5}))?")


class PhasorFormat(StrEnum):
    FLOAT_POLAR = "float-polar"
    FLOAT_RECTANGULAR = "float-rectangular"
    INTEGER_POLAR = "integer-polar"
    INTEGER_RECTANGULAR = "integer-rectangular"


def serve_scenario(
    scenario: "Scenario", seed: int, place: str, speed: float, phasors: PhasorFormat, version: int
) -> int:
    """Returns the number of frames, once all have been sent."""
    import streamid_sim as sim

    found = _PLACE.fullmatch(place)
    if not found or int(found["port"]) > 0xFFFF:
        raise InputError(f"--serve {place}: write a port, or tcp://ADDRESS:PORT/ID or udp://ADDRESS:PORT/ID")
    if not speed > 0:
        raise InputError(f"--speed: it should be above 0 (given: {speed:g})")
    scheme, host = found["scheme"] or "tcp", found["host"] or "127.0.0.1"
    wire = sim.Wire(int(found["id"] or 1), version, "integer" in phasors, "polar" in phasors)
    chunks = sim.simulate_chunks(scenario, seed, rows=500)
    first = next(chunks)
    encoder = sim.Encoder(first, 1 / scenario.row_s, scenario.nominal_hz, wire)
    if not encoder.configuration_2(0) + encoder.configuration_3(0):
        raise InputError("these buses do not fit into a configuration of 2005; use --standard 2011")
    try:
        concentrator = sim.Concentrator(encoder, host.strip("[]"), int(found["port"]), udp=scheme == "udp")
    except OSError as error:
        raise InputError(f"--serve {place}: cannot listen: {error.strerror or error}") from error
    tell(
        f"Serving C37.118; read it with: streamid bridge {scheme}://{host}:{concentrator.port}/{wire.id_code}"
    )
    return concentrator.serve(chain([first], chunks), speed)
