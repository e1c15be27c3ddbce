"""Alarms that could not name one switching, for as long as their grid stays in that state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Reals
from streamid._core.messages import Event
from streamid._core.wording import listed
from streamid._estimation.records.states.operations import Operation, Switching, applied, poles_now
from streamid._network.network import Network
from streamid._network.switch_states import SwitchStates

NAMING_PROBABILITY = 0.97
_SETTLING_PROBABILITY = 0.995


@dataclass(frozen=True)
class OpenAlarm:
    """The grid is modelled as after the first of the `options`, which `undoing` takes back.

    Their probabilities were `at_onset` by the jump alone, and are `now` with the data since.
    """

    event: Event
    options: tuple[Switching, ...]
    undoing: Switching
    at_onset: tuple[float, ...]
    now: tuple[float, ...]

    @classmethod
    def of(
        cls,
        event: Event,
        options: tuple[Switching, ...],
        probabilities: tuple[float, ...],
        network: Network,
        before: SwitchStates,
    ) -> OpenAlarm:
        undoing = tuple(Operation(index, poles_now(network, before, index)) for index, _ in options[0])
        return cls(event, options, undoing, probabilities, probabilities)

    @property
    def likeliest(self) -> int:
        return int(np.argmax(self.now))

    @property
    def is_settled(self) -> bool:
        return max(self.now) >= _SETTLING_PROBABILITY and self.now != self.at_onset

    def holds(self, network: Network, states: SwitchStates) -> bool:
        return applied(network, states, self.options[0]) == states

    def states(self, network: Network, states: SwitchStates) -> list[SwitchStates]:
        """The present ones, had each option been the true one."""
        return [applied(network, states, (*self.undoing, *option)) for option in self.options]

    def given(self, probabilities: Reals) -> OpenAlarm:
        return replace(self, now=tuple(probabilities.tolist()))

    def reason(self, network: Network) -> str:
        names = (
            " with ".join(network.elements[index].name for index, _ in option) for option in self.options
        )
        return f"the meters cannot tell which of {listed(names)} was switched"
