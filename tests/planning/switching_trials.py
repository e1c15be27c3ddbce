"""A plan's operations on a simulated circuit, each before a copy of an engine that has learned it."""

import copy
import copyreg
from dataclasses import dataclass

from scipy.sparse.linalg import SuperLU
from streamid_sim import circuits

from streamid import Engine, Event, Model
from streamid._network.elements import Capacitor
from streamid._network.switch_states import all_poles
from streamid._planning.switch_forecast import Visibility
from tests.engine.support import frames_of
from tests.records.grids import SETTINGS, positive_sequence

# A bank that could be a motor's start is named only after 15 s.
_WATCHED_S, _WATCHED_BANK_S = 3, 18
# LU factors cannot be copied, and never change. A name in place of a recipe makes the copies share them.
copyreg.pickle(SuperLU, lambda _: "factors")


def simulated_meters(records):
    elements = records.network.elements
    return [circuits.Meter(device, bus, elements[index].name) for device, bus, index in records.meters]


@dataclass
class Trials:
    """The grid as built from a `seed`, learned for so many `seconds` in field conditions."""

    master: object
    records: object
    seconds: float
    seed: int

    def __post_init__(self):
        self.plant, self.engine = (
            circuits.as_built(self.master, self.seed),
            Engine("grid", SETTINGS, self.records),
        )
        self._learned = self._frames(self.seconds)
        messages = self.engine.push(self._learned)
        self.model = [message for message in messages if isinstance(message, Model)][-1]

    def _frames(self, seconds, *schedule):
        meters = simulated_meters(self.records)
        return frames_of(circuits.Simulation(self.plant, meters, seconds, schedule, seed=self.seed).record())

    def outcome(self, operation):
        """By the first alarm. One that names anything else is only a detection."""
        network = self.records.network
        element, poles = network.elements[operation.element], operation.poles
        some = sorted(poles) if poles != all_poles(element) else []
        phases = [network.phase_name(element.ports[0].conductors[pole]) for pole in some]
        happening = (circuits.Open if poles else circuits.Close)(
            self.seconds + 1.3, element.name, "".join(phases)
        )
        until_s = self.seconds + (_WATCHED_BANK_S if isinstance(element, Capacitor) else _WATCHED_S)
        frames = self._frames(until_s, happening)[len(self._learned) :]
        alarms = [
            message
            for message in copy.deepcopy(self.engine).push(frames)
            if isinstance(message, Event) and message.kind == "topology_change"
        ]
        if not alarms:
            return Visibility.UNSEEN
        alarm, own = alarms[0], {element.name, getattr(element, "switch", None)} - {None}
        is_named = set(alarm.names) == own and alarm.phases == sorted(phases)
        return Visibility.NAMED if is_named else Visibility.DETECTED

    def miss_ohm(self, forecast):
        """Of the published sum of some lines' impedances."""
        names = [self.records.network.elements[index].name for index in forecast.lines]
        published = {line.name: complex(line.r_ohm, line.x_ohm) for line in self.model.lines}
        return sum(published[name] - positive_sequence(self.plant.impedance_ohm(name)) for name in names)

    def stated_std_ohm(self, index):
        name = self.records.network.elements[index].name
        return next(complex(line.r_std_ohm, line.x_std_ohm) for line in self.model.lines if line.name == name)
