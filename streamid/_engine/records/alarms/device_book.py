"""Which of a grid's devices are at fault, and the events that say so."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamid._core.arrays import Mask
from streamid._core.messages import Event, EventKind
from streamid._core.wording import listed
from streamid._detection.hypotheses.explanation import Cause
from streamid._engine.records.frame_intake import Intake
from streamid._engine.reporting.events import clock_time, new_event
from streamid._estimation.records.states.device_errors import DeviceError, Fault

_LEFT_OUT, _CORRECTED = "its readings are left out", "its readings are corrected for that"
_OF_MEAN = {
    Fault.CLOCK: "has its angles off, as from a clock that has drifted",
    Fault.VOLTAGE_GAIN: "reads its voltage off by far more than its class",
    Fault.CURRENT_GAIN: "reads its current off by far more than its class",
    Fault.MISPLACED: "disagrees with the others: it is at another bus, or the records near it are wrong",
}


def _described(error: DeviceError, intake: Intake) -> tuple[str, list[str]]:
    """What the device does, and on which phases if not on all."""
    sizes = np.abs(error.factors - 1) + 2 * (error.sources != error.channels)
    terminals = [intake.terminals[k % len(intake.terminals)] for k in error.channels[sizes > sizes.max() / 3]]
    phases = sorted({terminal.phase for terminal in terminals})
    phases = phases if len(phases) < len(error.channels) // 2 else []
    where, read = f" on phase {listed(phases)}" * bool(phases), 1 / error.factors[np.argmax(sizes)]
    amount = (
        f"{abs(read) - 1:+.2%}"
        if abs(abs(read) - 1) > abs(np.angle(read))
        else f"{math.degrees(np.angle(read)):+.3g}°"
    )
    what = {
        Fault.CLOCK: f"has its angles {math.degrees(np.angle(read)):+.3g}° off, as from a clock slip",
        Fault.VOLTAGE_GAIN: f"reads its voltage{where} {amount} off",
        Fault.CURRENT_GAIN: f"reads its current{where} {amount} off",
        Fault.REVERSED_CURRENT: f"has its current{where} reversed",
        Fault.SWAPPED_PHASES: f"has {f'phases {listed(phases)}' if phases else 'its phases'} swapped",
    }
    return what.get(error.fault, "disagrees with the rest of the grid"), phases


@dataclass(eq=False)
class DeviceBook:
    """`faults` has the event of each reported device.

    The `excluded` ones disagree in a way that is not known.
    """

    grid: str
    faults: dict[str, Event] = field(default_factory=dict)
    excluded: tuple[str, ...] = ()

    def unwatched(self, intake: Intake) -> Mask:
        """(4n,): the parts that the monitor must do without."""
        return intake.parts_of(set(self.excluded))

    def unlearned(self, intake: Intake) -> Mask:
        """A gain or a clock is corrected well enough to watch with, and not to learn from."""
        rough = {device for device, error in intake.errors.items() if not error.fault.is_exact}
        return (
            intake.parts_of({*self.excluded, *rough})
            if rough or self.excluded
            else np.zeros(len(intake.presence.silent), bool)
        )

    def _fault(
        self, device: str, cause: str, text: str, onset_s: float, now_s: float, phases: list[str]
    ) -> Iterator[Event]:
        if device not in self.faults:
            fields = {"buses": [device], "cause": cause, "phases": phases}
            self.faults[device] = new_event(
                self.grid, EventKind.SENSOR_FAULT, onset_s, now_s, f"device {device} {text}", **fields
            )
            yield self.faults[device]

    def _recovery(self, device: str, onset_s: float, now_s: float) -> Iterator[Event]:
        if fault := self.faults.pop(device, None):
            text = f"device {device} reads rightly again, from {clock_time(onset_s)} on"
            fields = {"buses": [device], "cause": fault.cause, "refers_to": fault.id}
            yield new_event(self.grid, EventKind.SENSOR_RECOVERED, onset_s, now_s, text, **fields)

    def of_error(
        self, intake: Intake, device: str, error: DeviceError, onset_s: float | None, now_s: float
    ) -> Iterator[Event]:
        """From now on the intake undoes it. One that was there from the start has no onset."""
        earlier, intake.errors = (
            intake.errors.get(device),
            {k: one for k, one in intake.errors.items() if k != device},
        )
        if earlier and error.cancels(earlier):
            yield from self._recovery(device, onset_s or now_s, now_s)
            return
        intake.errors[device] = error = earlier.then(error) if earlier else error
        what, phases = _described(error, intake)
        since = f", since {clock_time(onset_s)}" if onset_s else ""
        text = f"{what}{since}; {_CORRECTED if error.fault.is_exact else 'the model does not learn from it'}"
        yield from self._fault(device, error.fault.value, text, onset_s or now_s, now_s, phases)

    def of_exclusion(self, device: str, fault: Fault, now_s: float) -> Iterator[Event]:
        self.excluded += (device,)
        return self._fault(device, fault.value, f"{_OF_MEAN[fault]}; {_LEFT_OUT}", now_s, now_s, [])

    def of_agreement(self, device: str, now_s: float) -> Iterator[Event]:
        self.excluded = tuple(one for one in self.excluded if one != device)
        return self._recovery(device, now_s, now_s)

    def of_presence(
        self, intake: Intake, was_silent: Mask, frozen: Mask, unsupplied: set[str], now_s: float
    ) -> Iterator[Event]:
        """A device at a bus without supply is silent for a reason, and that is no fault of its own."""
        size, since_s = len(intake.terminals), intake.presence.since_s
        had, has = (~silent[2 * size :: 2] for silent in (was_silent, intake.presence.silent))
        lacking = {intake.terminals[k].bus for k in np.flatnonzero(~has)}
        for k in np.flatnonzero(had != has).tolist():
            device, onset_s = intake.terminals[k].bus, float(since_s[2 * (size + k)])
            if device in lacking - unsupplied:
                cause, what = (
                    (Cause.FROZEN, "repeated one reading") if frozen[k] else (Cause.SILENT, "been silent")
                )
                text = f"has {what} since {clock_time(onset_s)}; {_LEFT_OUT}"
                yield from self._fault(device, cause.value, text, onset_s, now_s, [])
            elif (
                device not in lacking
                and device in self.faults
                and self.faults[device].cause in (Cause.FROZEN, Cause.SILENT)
            ):
                yield from self._recovery(device, onset_s, now_s)

    def reasons(self) -> Iterator[str]:
        """The others keep watch, but the fault may as well lie with the records."""
        if misplaced := [
            device
            for device in self.excluded
            if device in self.faults and self.faults[device].cause == Fault.MISPLACED
        ]:
            yield f"device {listed(misplaced)} {_OF_MEAN[Fault.MISPLACED]}"

    def notes(self, intake: Intake) -> Iterator[str]:
        for device, error in intake.errors.items():
            yield (
                f"Device {device} {_described(error, intake)[0]}"
                + f"; {_CORRECTED}" * error.fault.is_exact
                + "."
            )
        if others := [device for device in self.faults if device not in intake.errors]:
            yield f"The readings of {listed(others)} are left out."

    def phase_labels(self, intake: Intake) -> Iterator[tuple[str, dict[str, str]]]:
        size, terminals = len(intake.terminals), intake.terminals
        for device, error in intake.errors.items():
            pairs = [
                (terminals[a - size].phase, terminals[b - size].phase)
                for a, b in zip(error.sources, error.channels, strict=True)
                if b >= size
            ]
            if any(label != phase for label, phase in pairs):
                yield device, dict(sorted(pairs))
