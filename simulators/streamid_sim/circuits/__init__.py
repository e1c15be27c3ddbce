"""OpenDSS circuits as the truth: a utility's records, the grid as built, and a few meters on it."""

from streamid_sim._happenings import ClockSlip, FrozenValue, GainJump, SilentDevice, TapChange, VoltageSag
from streamid_sim._types import SimulationError
from streamid_sim.circuits._conditions import Conditions
from streamid_sim.circuits._feeders.catalogue import HAMLET, TOWN, Circuit
from streamid_sim.circuits._feeders.low_voltage import random_low_voltage
from streamid_sim.circuits._feeders.medium_voltage import random_circuit
from streamid_sim.circuits._meters import Meter, write_meters
from streamid_sim.circuits._plant import Plant, as_built
from streamid_sim.circuits._schedule import Close, LoadDropout, LoadStep, Open, ReversedCurrent, SwappedPhases
from streamid_sim.circuits._simulation import Simulation
from streamid_sim.circuits._smart_meters import SmartMeters
from streamid_sim.circuits._solver.grid import State

__all__ = [
    "HAMLET",
    "TOWN",
    "Circuit",
    "ClockSlip",
    "Close",
    "Conditions",
    "FrozenValue",
    "GainJump",
    "LoadDropout",
    "LoadStep",
    "Meter",
    "Open",
    "Plant",
    "ReversedCurrent",
    "SilentDevice",
    "Simulation",
    "SimulationError",
    "SmartMeters",
    "State",
    "SwappedPhases",
    "TapChange",
    "VoltageSag",
    "as_built",
    "random_circuit",
    "random_low_voltage",
    "write_meters",
]
