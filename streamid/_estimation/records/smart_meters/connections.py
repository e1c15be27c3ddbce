"""Where the smart meters really are: each one's phase, and those that are not at their recorded bus."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.caching import cached_property
from streamid._core.frames import Terminal
from streamid._estimation.records.smart_meters.phase_finding import Phasing, transfer_ohms
from streamid._estimation.records.unknowns.preparation import Installation, LoadPlace
from streamid._measurement.channels import Hookup, loads_read
from streamid._network.elements import GROUND, Load
from streamid._network.network import Network

# A phase is assigned only if the RMS residual on every other phase is this many times larger.
_CLEAR = 1.25
# A meter is at the wrong bus if its RMS residual is `_ASTRAY` times the median meter's, and also either
# `_ASTRAY` times what it would be at another bus, or `_UNRELATED` times its voltage's own variation.
_ASTRAY, _UNRELATED = 2.0, 0.5


class Home(NamedTuple):
    """A single-phase meter, with its `recorded` and `found` conductor (1 to 3).

    `misses_v` holds the RMS residual of its voltage on each conductor. `is_astray` says that it is not at
    `bus`.
    """

    terminal: Terminal
    bus: str
    load: str
    recorded: int
    found: int
    misses_v: tuple[float, ...]
    is_clear: bool = True
    is_astray: bool = False
    likely_bus: str | None = None


@dataclass(frozen=True, eq=False)
class Connections:
    """Of the meters `hookups` on one conductor each, from the steps (rows, n) of what they read."""

    network: Network
    hookups: dict[Terminal, Hookup]
    volts: Reals
    amperes: Complexes

    @cached_property
    def _loads(self) -> list[dict[int, Load]]:
        return loads_read(self.network, [hookup.meter for hookup in self.hookups.values()])

    @cached_property
    def _buses(self) -> list[str]:
        return [hookup.meter.bus for hookup in self.hookups.values()]

    @cached_property
    def recorded(self) -> Phasing:
        phases = np.array([hookup.conductors[0] - 1 for hookup in self.hookups.values()])
        devices = [terminal.bus for terminal in self.hookups]
        allowed = phases[:, None] == np.arange(3)
        for k, loads in enumerate(self._loads):
            legs = {leg for load in loads.values() for leg in load.legs}
            if devices.count(devices[k]) == 1 and len(legs) == 1 and min(legs)[1] not in (1, 2, 3):
                allowed[k] = np.isin([1, 2, 3], self.network.conductors[self._buses[k]])
        amperes = self.amperes * [bool(loads) for loads in self._loads]
        return Phasing(transfer_ohms(self.network, self._buses), self.volts, amperes, allowed, phases)

    @cached_property
    def found(self) -> Phasing:
        """The best phases. Misplaced meters disturb their neighbours, so they are removed, worst first."""
        found, is_home = self.recorded.best(), np.array([bool(loads) for loads in self._loads])
        while len(found.strays) < is_home.sum() / 3:
            misses = found.misses.min(axis=1) * is_home
            misses[list(found.strays)] = 0
            if not self._elsewhere(found, worst := int(misses.argmax()))[0]:
                break
            found = replace(found, strays=(*found.strays, worst)).settled()
        return found

    def _elsewhere(self, found: Phasing, k: int) -> tuple[bool, str | None, int]:
        """Whether a meter is not at its recorded bus, with the bus and conductor that it fits, if any."""
        least, own = found.misses[k].min(), int(self.recorded.phases[k]) + 1
        if least <= _ASTRAY * np.median(found.misses.min(axis=1)):
            return False, None, own
        others: Indices = np.flatnonzero(np.array(self._buses) != self._buses[k])
        misses = found.misses_at(k, others)
        place, phase = np.unravel_index(misses.argmin(), misses.shape)
        if _ASTRAY * misses.min() < least:
            return True, self._buses[others[place]], int(phase) + 1
        return bool(least > _UNRELATED * self.volts[:, k].std()), None, own

    @property
    def is_reversed(self) -> bool:
        return bool(np.vdot(self.found.amperes, self.recorded.amperes).real < 0)

    def _home(self, k: int, terminal: Terminal) -> Home:
        found, misses = self.found, self.found.misses[k]
        name = next((load.name for load in self._loads[k].values() if load.power_va.real >= 0), "")
        phases = int(self.recorded.phases[k]) + 1, int(found.phases[k]) + 1
        home = Home(terminal, self._buses[k], name, *phases, tuple(misses.tolist()))
        if k in found.strays:
            _, bus, conductor = self._elsewhere(found, k)
            return home._replace(found=conductor, is_astray=True, likely_bus=bus)
        rivals = misses < _CLEAR * misses.min()
        return home if rivals.sum() == 1 else home._replace(found=home.recorded, is_clear=False)

    @cached_property
    def homes(self) -> dict[int, Home]:
        devices = [terminal.bus for terminal in self.hookups]
        return {
            k: self._home(k, terminal)
            for k, terminal in enumerate(self.hookups)
            if self._loads[k] and devices.count(terminal.bus) == 1
        }

    def _places(self) -> Iterator[tuple[int, LoadPlace]]:
        for k, home in self.homes.items():
            for index, load in self._loads[k].items():
                legs = load.legs if home.found == home.recorded else ((home.found, load.legs[0][1]),)
                if not home.is_astray:
                    yield index, LoadPlace(load.bus, legs, load.power_va)
                elif home.likely_bus:
                    yield index, LoadPlace(home.likely_bus, ((home.found, GROUND),), load.power_va)
                else:
                    yield index, LoadPlace(load.bus, legs, 0j)

    def applied_to(self, installation: Installation) -> Installation:
        """The installation with loads where they were found, less the meters of uncertain place or phase."""
        doubtful = {home.terminal for home in self.homes.values() if home.is_astray or not home.is_clear}
        wiring = {
            terminal: ((int(phase) + 1,), self.is_reversed and bool(loads))
            for terminal, phase, loads in zip(self.hookups, self.found.phases, self._loads, strict=True)
            if terminal not in doubtful
        }
        terminals = tuple(terminal for terminal in installation.terminals if terminal not in doubtful)
        return replace(installation, terminals=terminals, wiring=wiring, loads=dict(self._places()))
