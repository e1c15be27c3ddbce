"""One refresh of a grid with records: all its slow work, as a function of what was gathered."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from streamid._core.arrays import Mask
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.messages import Model
from streamid._core.settings import Settings
from streamid._engine.records.records_model import Description, Heading, empty_model
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.learner import FIRST_MEAN_BLOCKS, Learned, TapStep
from streamid._estimation.records.unknowns.preparation import Installation
from streamid._estimation.records.validation import reasons_to_doubt
from streamid._measurement.moments.block_means import BlockMeans
from streamid._measurement.records import Records
from streamid._network.switch_states import SwitchStates, closed_branches

_DAY_S = 86400.0


@dataclass(frozen=True, eq=False)
class Segment:
    """Blocks of the `used` parts of some terminals, under one state of the switches."""

    terminals: tuple[Terminal, ...]
    used: Mask
    states: SwitchStates
    blocks: BlockMeans


@dataclass(frozen=True, eq=False)
class Knowledge:
    """All that the learner keeps from one refresh to the next. `description` only saves work."""

    installation: Installation
    states: SwitchStates
    learned: Learned
    description: Description | None = None


@dataclass(frozen=True, eq=False)
class Refreshed:
    knowledge: Knowledge | None
    model: Model
    tap_steps: list[TapStep] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class RecordsJob:
    """`last` asks for a fit even if none is due."""

    settings: Settings
    records: Records
    heading: Heading
    knowledge: Knowledge | None
    segments: tuple[Segment, ...]
    last: bool
    delay_s: float

    def __call__(self) -> Refreshed:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._refreshed()
        except UnsupportedError as error:
            return Refreshed(None, empty_model(self.heading, str(error)))
        except NUMERICAL_FAILURES as error:
            reason = (
                f"the records cannot be fitted to these readings ({error}): check the devices' places, units "
                "and wiring, and that the records' own power flow converges"
            )
            return Refreshed(None, empty_model(self.heading, reason))

    def _refreshed(self) -> Refreshed:
        knowledge, tap_steps = self.knowledge, list[TapStep]()
        for segment in self.segments:
            if knowledge := self._ready_for(knowledge, segment):
                blocks, last = segment.blocks, self.last and segment is self.segments[-1]
                window_s = self.settings.window_s or _DAY_S * (30 if blocks.period_s >= 1 else 1)
                learned, steps = knowledge.learned.with_blocks(blocks, window_s / blocks.period_s, last)
                knowledge, tap_steps = replace(knowledge, learned=learned), tap_steps + steps
        if knowledge is None:
            return Refreshed(None, empty_model(self.heading, "too little data: no whole block of frames yet"))
        learned = knowledge.learned
        description = Description.of(learned.model, knowledge.states, self.settings, knowledge.description)
        model = description.message(
            self.heading, learned, list(reasons_to_doubt(learned.model, learned.latest))
        )
        return Refreshed(replace(knowledge, description=description), model, tap_steps)

    def _ready_for(self, old: Knowledge | None, segment: Segment) -> Knowledge | None:
        """With a model of the segment's channels and switch states, as soon as it has a block."""
        model = old.learned.model if old else None
        same_terminals = old is not None and old.installation.terminals == segment.terminals
        if (
            old
            and model
            and same_terminals
            and old.states == segment.states
            and (model.at.used == segment.used).all()
        ):
            return old
        if not len(segment.blocks):
            return None if old is None else old
        reading = np.median(segment.blocks.readings[-FIRST_MEAN_BLOCKS:], axis=0)
        if old and model and same_terminals:
            installation, corrections = old.installation, model.at.corrections
        else:
            parts = np.zeros(len(segment.used))
            parts[segment.used] = reading
            volts = float(np.abs(parts.view(complex)[len(segment.terminals) :]).max())
            installation = (
                Installation(segment.terminals, volts)
                if old is None
                else replace(old.installation, terminals=segment.terminals)
            )
            corrections = installation.corrections(self.records, self.settings)
        closed = closed_branches(corrections.channels.equations, segment.states)
        model = CorrectedModel.starting(corrections, closed, segment.used, reading, model)
        return Knowledge(
            installation,
            segment.states,
            Learned.starting_from(model, segment.blocks.period_s),
            old.description if old else None,
        )
