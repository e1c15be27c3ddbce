"""One refresh of a grid with records: all its slow work, as a function of what was gathered."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.messages import Model
from streamid._core.settings import Settings
from streamid._core.wording import listed
from streamid._engine.records.alarms.open_alarms import OpenAlarm
from streamid._engine.records.description.equipment_states import called
from streamid._engine.records.description.records_model import Description, Heading, empty_model
from streamid._engine.records.smart_meter_lane import Due, Surveyed
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.fitting.scratch import drop_scratch
from streamid._estimation.records.learner import FIRST_MEAN_BLOCKS, Learned, TapStep
from streamid._estimation.records.smart_meters.survey import Survey
from streamid._estimation.records.states.device_checks import agrees_again
from streamid._estimation.records.states.device_errors import DeviceError, Fault
from streamid._estimation.records.states.operations import Signatures
from streamid._estimation.records.states.state_review import Standing, reviewed, reweighed, signatures_for
from streamid._estimation.records.unknowns.preparation import Installation
from streamid._estimation.records.validation import READY_STEPS, reasons_to_doubt
from streamid._measurement.moments.block_means import BlockMeans
from streamid._measurement.records import Records
from streamid._network.switch_states import SwitchStates, closed_branches

_DAY_S = 86400.0
# A state is reviewed on so many blocks, which a motor's start or an inrush cannot fill.
_REVIEW_BLOCKS = 12


def _typical(readings: Reals) -> Reals:
    """The mean of the third of the blocks nearest to the median, which itself obeys no network's laws."""
    offsets = np.abs(readings - np.median(readings, axis=0))
    distances = (offsets / np.maximum(offsets.mean(axis=0), np.finfo(float).tiny)).sum(axis=1)
    return np.asarray(readings[np.argsort(distances, kind="stable")[: len(readings) // 3 + 1]].mean(axis=0))


def _is_refuted(learned: Learned) -> bool:
    return learned.model.evidence.steps >= READY_STEPS and any(
        reasons_to_doubt(learned.model, learned.latest)
    )


@dataclass(frozen=True, eq=False)
class Segment:
    """Blocks of the `used` parts of some terminals, under one state of the switches.

    `start` (2n,) is a reading from its first moment, which serves until there is a block.
    """

    terminals: tuple[Terminal, ...]
    used: Mask
    states: SwitchStates
    blocks: BlockMeans
    start: Complexes | None = None

    @property
    def newest(self) -> Reals | None:
        if len(self.blocks):
            return _typical(self.blocks.readings[-FIRST_MEAN_BLOCKS:])
        reading = None if self.start is None else self.start.view(float)[self.used]
        return reading if reading is not None and np.isfinite(reading).all() else None


@dataclass(frozen=True, eq=False)
class Knowledge:
    """All that the learner keeps from one refresh to the next. The `signatures` only save work."""

    installation: Installation
    states: SwitchStates
    learned: Learned
    standing: Standing = field(default_factory=Standing)
    outdated: bool = False  # its operating point is of readings that have since been corrected
    signatures: Signatures | None = None


@dataclass(frozen=True, eq=False)
class Refreshed:
    """`agreeing` are the devices that were left out and fit again, and `alarms` those that were open."""

    knowledge: Knowledge | None
    model: Model | None = None
    sound: bool = False  # the model explains the readings, whatever else keeps it from being ready
    tap_steps: tuple[TapStep, ...] = ()
    miswired: dict[str, DeviceError] = field(default_factory=dict)
    odd_device: tuple[str, Fault] | None = None
    agreeing: tuple[str, ...] = ()
    alarms: tuple[OpenAlarm, ...] = ()
    surveyed: Surveyed | None = None
    description: Description | None = None


@dataclass(frozen=True, eq=False)
class RecordsJob:
    """`last` asks for a fit even if none is due. `watched` says that no switching can have passed unseen.

    `z` (2n,) is a recent mean that has the `excluded` devices too.
    """

    settings: Settings
    records: Records
    heading: Heading
    knowledge: Knowledge | None
    segments: tuple[Segment, ...]
    alarms: tuple[OpenAlarm, ...]
    excluded: tuple[str, ...]
    z: Complexes
    watched: bool
    last: bool
    delay_s: float
    surveyed: Surveyed | None = None  # None on a grid without smart meters
    due: Due | None = None
    has_pmus: bool = True
    description: Description | None = None  # the last one, which only saves work

    def __call__(self) -> Refreshed:
        surveyed = Surveyed.of(self.due, self.records, self.settings) if self.due else self.surveyed
        result = replace(self, surveyed=surveyed)._guarded()
        if result.knowledge:
            drop_scratch(result.knowledge.learned.model)
        return replace(result, surveyed=surveyed)

    @property
    def _survey(self) -> Survey | None:
        return self.surveyed.sound if self.surveyed else None

    def _of_smart_meters(self, surveyed: Surveyed) -> Refreshed:
        if (survey := surveyed.survey) is None:
            return Refreshed(None, empty_model(self.heading, surveyed.problem))
        model, earlier = survey.model, self.description
        if not (earlier and earlier.model is model and earlier.settings == self.settings):
            earlier = Description.of(model, signatures_for(model, {}, None), (), self.settings, survey, None)
        learned = Learned.starting_from(model, self.heading.period_s)
        return Refreshed(
            None, earlier.message(self.heading, learned, surveyed.reasons, []), description=earlier
        )

    def _guarded(self) -> Refreshed:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                if self.surveyed and not self.has_pmus:
                    return self._of_smart_meters(self.surveyed)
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
        result = Refreshed(self.knowledge, alarms=self.alarms)
        for segment in self.segments:
            if (knowledge := self._ready_for(result.knowledge, segment)) is not None:
                result = self._with_segment(replace(result, knowledge=knowledge), knowledge, segment)
        if (knowledge := result.knowledge) is None:
            return Refreshed(None, empty_model(self.heading, "too little data: no whole block of frames yet"))
        result = self._with_alarms_reweighed(result, knowledge)
        knowledge = result.knowledge or knowledge
        model, network = knowledge.learned.model, knowledge.learned.model.at.channels.network
        signatures = signatures_for(model, knowledge.states, knowledge.signatures)
        description = Description.of(
            model, signatures, result.alarms, self.settings, self._survey, self.description
        )
        reasons = list(reasons_to_doubt(model, knowledge.learned.latest))
        if suspects := [*result.miswired, *(result.odd_device or ())[:1]]:
            reasons = [f"the readings of {listed(suspects)} were found to be wrong, so the fit starts again"]
        sound = not reasons
        _ = model.step_model  # the monitor needs it, and other grids' alarms would wait while it was made
        if knowledge.standing.unsettled:
            names = listed(called(network.elements[index]) for index in knowledge.standing.unsettled)
            reasons.append(f"the meters do not settle the state of {names}")
        reasons += [alarm.reason(network) for alarm in result.alarms if not alarm.is_settled]
        unused = self.surveyed.reasons if self.surveyed else []
        notes = [f"The smart meters are not used: {reason}." for reason in unused]
        return replace(
            result,
            knowledge=replace(knowledge, signatures=signatures),
            description=description,
            model=description.message(self.heading, knowledge.learned, reasons, notes),
            sound=sound,
            agreeing=tuple(device for device in self.excluded if sound and self._agrees(model, device)),
        )

    def _agrees(self, model: CorrectedModel, device: str) -> bool:
        channels, parts = model.at.channels, self.z.view(float)
        used = model.at.used | (
            np.repeat(channels.device == channels.devices.index(device), 2) & np.isfinite(parts)
        )
        more = (used != model.at.used).any() and np.isfinite(parts[used]).all()
        return bool(more and agrees_again(model, used, parts[used]))

    def _with_segment(self, result: Refreshed, knowledge: Knowledge, segment: Segment) -> Refreshed:
        blocks, is_last = segment.blocks, segment is self.segments[-1]
        enough = len(blocks) >= min(_REVIEW_BLOCKS, self.settings.refresh_s / blocks.period_s / 2)
        if is_last and len(blocks) and enough:
            signatures = signatures_for(knowledge.learned.model, knowledge.states, knowledge.signatures)
            newest = _typical(blocks.readings[-(_REVIEW_BLOCKS if blocks.period_s < 1 else 1) :])
            review = reviewed(knowledge.learned, signatures, knowledge.standing, newest, self.watched)
            knowledge = replace(
                knowledge,
                learned=review.learned,
                states=review.states,
                standing=review.standing,
                signatures=signatures,
                outdated=bool(review.miswired),
            )
            result = replace(
                result, knowledge=knowledge, miswired=review.miswired, odd_device=review.odd_device
            )
            if review.found:
                # Only a state that was there from the start is also that of the blocks before the newest.
                blocks = blocks if self.knowledge is None and not review.miswired else blocks[:0]
        window_s = self.settings.window_s or _DAY_S * (30 if blocks.period_s >= 1 else 1)
        learned, steps = knowledge.learned.with_blocks(
            blocks, window_s / blocks.period_s, self.last and is_last
        )
        return replace(
            result, knowledge=replace(knowledge, learned=learned), tap_steps=(*result.tap_steps, *steps)
        )

    def _with_alarms_reweighed(self, result: Refreshed, knowledge: Knowledge) -> Refreshed:
        learned, network = knowledge.learned, knowledge.learned.model.at.channels.network
        alarms = tuple(alarm for alarm in result.alarms if alarm.holds(network, knowledge.states))
        if not (
            alarms
            and learned.stretch.steps
            and not learned.stretch.unfitted
            and any(len(s.blocks) for s in self.segments)
        ):
            return replace(result, alarms=alarms)
        *older, alarm = alarms
        options = alarm.states(network, knowledge.states)
        alarm = alarm.given(reweighed(learned, options, np.array(alarm.at_onset)))
        if alarm.is_settled and (states := options[alarm.likeliest]) != knowledge.states:
            start = learned.reverted().model
            closed = closed_branches(start.at.channels.equations, states)
            model = CorrectedModel.starting(
                start.at.corrections, closed, start.at.used, learned.latest, start
            )
            knowledge = replace(
                knowledge, states=states, learned=Learned.starting_from(model, learned.period_s)
            )
        return replace(result, knowledge=knowledge, alarms=(*older, alarm))

    def _installation(self, old: Installation, segment: Segment) -> Installation:
        """With the loads as the smart meters have found them."""
        survey, own = self._survey, replace(old, terminals=segment.terminals)
        return replace(own, loads=survey.loads, buses=survey.installation.buses) if survey else own

    def _ready_for(self, old: Knowledge | None, segment: Segment) -> Knowledge | None:
        """With a model of the segment's channels and switch states; None until it has a reading."""
        model = old.learned.model if old else None
        installation = self._installation(old.installation if old else Installation((), 0.0), segment)
        is_same = old is not None and old.installation == installation
        if (
            old
            and model
            and is_same
            and not old.outdated
            and old.states == segment.states
            and (model.at.used == segment.used).all()
        ):
            return old
        if (reading := segment.newest) is None:
            return None
        if not installation.volts:
            parts = np.zeros(len(segment.used))
            parts[segment.used] = reading
            volts = float(np.abs(parts.view(complex)[len(segment.terminals) :]).max())
            installation = replace(installation, volts=volts)
        corrections = (
            model.at.corrections
            if model and is_same
            else installation.corrections(self.records, self.settings)
        )
        if old and model and old.installation.loads != installation.loads and _is_refuted(old.learned):
            model = None  # it may have been bent by the loads' wrong phases
        closed = closed_branches(corrections.channels.equations, segment.states)
        learned = Learned.starting_from(
            CorrectedModel.starting(corrections, closed, segment.used, reading, model),
            segment.blocks.period_s,
        )
        if old is None:
            return Knowledge(installation, segment.states, learned)
        return replace(old, installation=installation, states=segment.states, learned=learned, outdated=False)
