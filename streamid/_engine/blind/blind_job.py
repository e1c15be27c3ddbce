"""One fit without records, from the moments to the model message."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Mask
from streamid._core.frames import Terminal
from streamid._core.messages import Model
from streamid._core.settings import Settings
from streamid._core.wording import listed
from streamid._engine.blind.blind_learner import Gathered, Learner, Learnt
from streamid._engine.reporting.differences import Comparison
from streamid._engine.reporting.models import Publisher
from streamid._engine.reporting.network_description import Description
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.papers.method_inputs import Inputs

# Up to `_SMALL_TERMINALS`. A refresh takes tens of milliseconds there, but a hundred grids' may all fall due
# at once, while switchings come singly and their models are wanted soon.
_REFRESH_DELAY_S, _CHANGE_DELAY_S = 3.0, 1.0
_SMALL_TERMINALS = 40
# Of `refresh_s`: short enough that every refresh has its model before the next is due.
_LONGEST_DELAY_SHARE = 0.8


def adoption_delay_s(terminals: int, refresh_s: float, period_s: float, *, after_change: bool) -> float:
    """The stream time that a fit is given. Where rows are further apart, it is adopted before the next.

    >>> [adoption_delay_s(size, 10, 0.02, after_change=False) for size in (33, 60, 330)]
    [3.0, 6.75, 8.0]
    >>> adoption_delay_s(33, 10, 0.02, after_change=True), adoption_delay_s(33, 10, 900, after_change=True)
    (1.0, 0.0)
    """
    usual_s = _CHANGE_DELAY_S if after_change else _REFRESH_DELAY_S
    delay_s = min(usual_s * max(terminals / _SMALL_TERMINALS, 1) ** 2, _LONGEST_DELAY_SHARE * refresh_s)
    return delay_s if delay_s >= period_s else 0.0


@dataclass(frozen=True)
class Subject:
    """One monitor's terminals as they were when the fit was asked for. `time_s` is of its newest frame."""

    learner: Learner
    gathered: Gathered
    sample: Complexes | None
    time_s: float
    has_model: bool
    has_posterior: bool
    mostly_incomplete: bool
    unsupplied: list[str]
    suspects: list[str]


@dataclass(frozen=True)
class Devices:
    """All of the grid's terminals at that time. `stuck` and `faulty` name buses."""

    terminals: tuple[Terminal, ...]
    silent: Mask
    retired: Mask
    stuck: list[str]
    faulty: list[str]

    def places(self, some: tuple[Terminal, ...]) -> list[int]:
        place = {terminal: k for k, terminal in enumerate(self.terminals)}
        return [place[terminal] for terminal in some]

    def among(self, some: tuple[Terminal, ...]) -> Mask:
        return np.isin(np.arange(len(self.terminals)), self.places(some))

    def buses(self, terminals: Mask) -> str:
        return listed(self.terminals[k].bus for k in np.flatnonzero(terminals))


class Fitted(NamedTuple):
    """The model is the successor's if `current` is None. It is `sound` if no device keeps it learning."""

    current: Learnt | None
    successor: Learnt | None
    model: Model
    sound: bool
    inputs: Inputs | None


@dataclass(frozen=True)
class BlindJob:
    """Fits the terminals of the `current` model, unless a `successor` with more can take its place.

    `watching` is the detector's own posterior, with which it goes on if the fit gives no better one.
    """

    grid: str
    settings: Settings
    records: Comparison
    serial: int
    delay_s: float
    devices: Devices
    current: Subject
    successor: Subject | None
    watching: Posterior | None = None

    def __call__(self) -> Fitted:
        fitted = self._fitted()
        # Filling these caches here spares the thread that watches the frames. No result depends on it.
        for learnt in filter(None, (fitted.current, fitted.successor)):
            if learnt.posterior:
                _ = learnt.posterior.after_wander
        own = fitted.current
        if self.watching and own and not own.inexact and (own.unsettled or not own.posterior):
            _ = self.watching.after_wander
        return fitted

    def _fitted(self) -> Fitted:
        current, wider = self.current, None
        if successor := self.successor:
            wider = successor.learner.fit(successor.gathered)
            caught_up = successor.gathered.frames > current.gathered.frames / 2
            if wider.estimate.ready or not current.has_model or (caught_up and not wider.afresh):
                return Fitted(None, wider, *self._published(successor, wider))
        learnt = current.learner.fit(current.gathered)
        return Fitted(learnt, wider, *self._published(current, learnt))

    def _published(self, subject: Subject, learnt: Learnt) -> tuple[Model, bool, Inputs | None]:
        terminals, estimate, inputs = subject.learner.terminals, learnt.estimate, None
        reasons, notes = self._on_devices(subject, learnt)
        if equivalent := estimate.equivalent:
            terminals = equivalent.terminals
        if equivalent or not reasons:
            shown, places = terminals, list(range(len(terminals)))
        else:
            shown, places = self.devices.terminals, self.devices.places(terminals)
        if subject.sample is not None:
            sample, records = subject.sample[:0] if learnt.cut else subject.sample, self.records.records
            sample = equivalent.rows(sample) if equivalent else sample
            inputs = Inputs(
                terminals, estimate.own_moments, sample, estimate.regression, self.settings, records
            )
        description = Description(estimate, self.settings, self.records, shown, places, reasons)
        if (earlier := learnt.learner.description) and earlier.is_same(description):
            description = earlier
        learnt.learner.description = description
        model = Publisher(self.grid, description, estimate).model(inputs, subject.time_s, self.serial, notes)
        return model, not reasons, inputs

    def _on_devices(self, subject: Subject, learnt: Learnt) -> tuple[list[str], list[str]]:
        """The reasons for `learning`, and the notes, that lie with the devices."""
        devices, ready, disarms = self.devices, learnt.estimate.ready, learnt.inexact is not None
        reasons, notes = [], []
        covered = (subject.has_posterior or learnt.posterior is not None) and not disarms
        dead, terminals = devices.silent, subject.learner.terminals
        if np.count_nonzero(dead):
            dead = dead & np.where(devices.among(terminals), not covered, ~devices.retired)
        if any_dead := np.count_nonzero(dead):
            reasons.append(f"no new readings come from bus {devices.buses(dead)}: a dead or frozen channel")
        elif faulty := [bus for bus in devices.faulty if not (disarms and bus in subject.suspects)]:
            notes.append(f"The sensor at bus {listed(faulty)} is faulty, and its readings are left out.")
        if self.successor and subject is self.current:
            new = devices.buses(~devices.silent & ~devices.among(terminals))
            notes.append(f"Bus {new} is being learned, and is not yet in the model.")
        if not ready and not any_dead and devices.stuck:
            stuck = listed(devices.stuck)
            reasons.append(f"the current never varies at bus {stuck}: a dead or frozen channel")
        if subject.unsupplied and not learnt.is_exact:
            unsupplied = listed(subject.unsupplied)
            reasons.append(f"there is no supply at {unsupplied}, and the model is of the grid before")
        if subject.learner.stepped and not learnt.estimate.predictive and not disarms:
            buses = listed(subject.learner.stepped, most=3)
            reasons.append(
                f"learning began afresh when the voltage at bus {buses} stepped, as at a regulator"
            )
        if not ready and subject.mostly_incomplete and not any_dead:
            reasons.append("most frames lack some device's reading, and only whole frames are used")
        return reasons, notes
