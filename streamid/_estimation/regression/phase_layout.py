"""Which terminal is which phase of which bus."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamid._core.arrays import Complexes, Indices, Mask
from streamid._core.caching import cached_property
from streamid._core.errors import UnsupportedError
from streamid._core.frames import PHASES, Terminal
from streamid._core.wording import listed


@dataclass(frozen=True, eq=False)
class Layout:
    """Terminals, and the phase (0 to 2; 0 in a single-phase equivalent) that each is really on.

    The last `hidden` terminals are those of junctions without a meter.
    """

    terminals: tuple[Terminal, ...]
    phase: Indices
    rotation: int = 1  # -1 where phase b leads phase a
    hidden: int = 0

    @classmethod
    def from_voltages(cls, terminals: tuple[Terminal, ...], v: Complexes) -> Layout:
        """Phases from the angles of the mean voltages, named as most devices name them."""
        if len({terminal.phase for terminal in terminals}) == 1:
            return cls(terminals, np.zeros(len(terminals), int))
        label = np.array([PHASES.index(terminal.phase or "a") for terminal in terminals])
        if not all(terminal.angles for terminal in terminals):
            return cls(terminals, label)
        readings = []
        for rotation in (1, -1):
            behind = rotation * np.angle(v[:, None] * v.conj()) / (2 * np.pi / 3)
            # Row k holds every terminal's phase, were terminal k's label right.
            readings.append((label[:, None] + np.round(behind).astype(int)) % 3)
        phases = np.concatenate(readings)
        best = int(np.argmax((phases == label).sum(axis=1)))
        layout = cls(terminals, phases[best], 1 if best < len(v) else -1)
        if (clash := np.flatnonzero(layout.slots[layout.bus, layout.phase] != np.arange(len(v)))).size:
            raise UnsupportedError(
                f"two voltage channels are on one phase at bus {listed(terminals[k].bus for k in clash)}: "
                "check the wiring"
            )
        return layout

    @property
    def size(self) -> int:
        """The terminals that are measured."""
        return len(self.terminals) - self.hidden

    @cached_property
    def names(self) -> list[str]:
        """Of the terminals that are measured."""
        return [str(terminal) for terminal in self.terminals[: self.size]]

    @cached_property
    def metered(self) -> int:
        """The buses that are measured, which come first."""
        return int(self.bus[: self.size].max()) + 1

    @cached_property
    def angles(self) -> bool:
        return all(terminal.angles for terminal in self.terminals)

    @cached_property
    def turn(self) -> Complexes:
        """Each terminal's voltage in a balanced grid, per unit."""
        return np.asarray(np.exp(-2j * np.pi / 3 * self.rotation * self.phase))

    @cached_property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(terminal.bus for terminal in self.terminals))

    @cached_property
    def bus(self) -> Indices:
        """Each terminal's bus."""
        index = {name: k for k, name in enumerate(self.buses)}
        return np.array([index[terminal.bus] for terminal in self.terminals])

    @cached_property
    def width(self) -> int:
        return 3 if self.phase.any() else 1

    @cached_property
    def slots(self) -> Indices:
        """The terminal of each bus and phase, (buses, width); -1 where there is none."""
        slots = np.full((len(self.buses), self.width), -1)
        slots[self.bus, self.phase] = np.arange(len(self.terminals))
        return slots

    def balanced_on(self, phases: Mask) -> Complexes:
        """Unit currents (rows, width) for which a line shows its self less its mutual impedance.

        They are balanced on three phases, and go out and back on two.
        """
        count = phases.sum(axis=1, keepdims=True)
        turn = np.where(count == 3, np.exp(-2j * np.pi / 3 * self.rotation), -1)
        return np.asarray(phases * turn ** (np.cumsum(phases, axis=1) - 1) / np.sqrt(np.maximum(count, 1)))

    def at(self, bus: int) -> Indices:
        """The terminals of a bus, by phase."""
        slots: Indices = self.slots[bus]
        return slots[slots >= 0]

    def shared_phases(self, *buses: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero((self.slots[list(buses)] >= 0).all(axis=0)).tolist())

    def phase_name(self, phase: int) -> str:
        return PHASES[phase] if self.width > 1 else self.terminals[0].phase

    def relabelled(self) -> dict[str, dict[str, str]]:
        """For each device with a wrong label, the phase that each of its labels is really on."""
        found: dict[str, dict[str, str]] = {}
        for terminal, phase in zip(self.terminals, self.phase.tolist(), strict=True):
            if terminal.phase:
                found.setdefault(terminal.bus, {})[terminal.phase] = self.phase_name(phase)
        return {bus: names for bus, names in found.items() if any(a != b for a, b in names.items())}
