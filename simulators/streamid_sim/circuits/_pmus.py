"""From true phasors to what PMUs report."""

from collections.abc import Sequence

import numpy as np

from streamid_sim._happenings import ClockSlip, FrozenValue, GainJump, Happening, SensorFault, SilentDevice
from streamid_sim._randomness import Wander, generator
from streamid_sim._recording import Recording
from streamid_sim._types import Complexes, Reals, SimulationError
from streamid_sim.circuits._conditions import Conditions
from streamid_sim.circuits._schedule import ReversedCurrent, SwappedPhases
from streamid_sim.circuits._solver.demand import during
from streamid_sim.circuits._wander import QuickWander

_MISSING = complex(np.nan, np.nan)
_FREQUENCY_MEMORY_S = 30.0
# A power supply fed from the voltage transformers gives up below about this.
_POWERED_PU = 0.4
# The M-class filter's half length in frames and its cut-off over the frame rate: it overshoots by 5 %.
_M_FRAMES, _M_CUTOFF = 4.5, 0.3


def filter_weights(conditions: Conditions, nominal_hz: float) -> Reals:
    """The weights of the frames around a report's own, with each frame's phasors held for its length.

    P is a triangle two cycles long. M is a low-pass filter with a Hamming window.
    """
    if conditions.step_response == "none":
        return np.ones(1)
    half = conditions.rate_hz / nominal_hz if conditions.step_response == "P" else _M_FRAMES
    reach, parts = int(np.ceil(half - 0.5)), 1001
    frames = (np.arange((2 * reach + 1) * parts) + 0.5) / parts - reach - 0.5
    if conditions.step_response == "P":
        response = np.maximum(1 - np.abs(frames) / half, 0)
    else:
        response = np.sinc(2 * _M_CUTOFF * frames) * (0.54 + 0.46 * np.cos(np.pi * frames / half))
    return np.asarray(response.reshape(-1, parts).sum(axis=1) / response.sum())


class Pmus:
    """Takes frames in order. The filter is centred on a report's time, and needs `lead` frames more."""

    def __init__(
        self,
        terminals: Sequence[tuple[str, str]],
        ratings: Reals,
        conditions: Conditions,
        nominal_hz: float,
        seed: int,
    ) -> None:
        """`terminals` are (device, phase), and `ratings` their (2, terminals) volts and amperes."""
        self._terminals, self._ratings = list(terminals), ratings
        self._conditions, self._nominal_hz = conditions, nominal_hz
        self._weights = filter_weights(conditions, nominal_hz)
        self.lead = len(self._weights) // 2
        self._held: Complexes | None = None
        self._reported = 0
        # Drawn per terminal, so that a device keeps its errors when others are added.
        draws = [generator(seed, f"gain {device}.{x}").uniform(-1, 1, (2, 2)) for device, x in terminals]
        ratio, angle = conditions.transformer_error * np.moveaxis(np.array(draws), 0, -1)
        self._gains = (1 + ratio) * np.exp(1j * angle)
        self._noise = QuickWander(
            generator(seed, "noise"), 4 * len(terminals), conditions.noise_memory, conditions.heavy_tails
        )
        self._noise_size = (conditions.noise * ratings).repeat(2).astype(np.float32)
        self._frequency = Wander(generator(seed, "frequency"), 1, conditions.memory(_FREQUENCY_MEMORY_S))
        self._cycles = 0.0
        self._frozen: dict[FrozenValue, Complexes] = {}

    def columns(self, fault: SensorFault) -> list[int]:
        """The terminals that a fault acts on; its `bus` is the device."""
        own = {phase: k for k, (device, phase) in enumerate(self._terminals) if device == fault.bus}
        phases = getattr(fault, "phases", "") or list(own)
        if not own or set(phases) - set(own):
            raise SimulationError(f"{fault}: there is no PMU {fault.bus!r} with those phases")
        return [own[phase] for phase in phases]

    def read(self, phasors: Complexes, happenings: Sequence[Happening]) -> Recording:
        """The reports that (frames, 2, terminals) more true phasors allow."""
        conditions, readings = self._conditions, self._filtered(phasors)
        first, rows = self._reported, len(readings)
        self._reported += rows
        unpowered = self._unpowered(readings) if conditions.silent_without_supply else []
        readings *= self._gains
        if conditions.noise:
            noise = self._noise.take(rows)
            noise *= self._noise_size
            readings += noise.view(np.complex64).reshape(readings.shape)
        offset_hz = conditions.frequency_offset_hz + conditions.frequency_spread_hz * self._frequency.take(
            rows
        )
        cycles = self._cycles + np.cumsum(offset_hz) / conditions.rate_hz
        self._cycles = float(cycles[-1] % 1)
        readings *= np.exp(2j * np.pi * cycles)[:, None, None]
        faults = [each for each in happenings if isinstance(each, SensorFault)]
        for fault in sorted(faults, key=lambda each: isinstance(each, FrozenValue)):
            if len(affected := readings[during(fault, conditions, first)]):
                self._distort(fault, affected)
        for silent in unpowered:
            readings[silent] = _MISSING
        time_s = conditions.start_s + np.arange(first, first + rows) / conditions.rate_hz
        names = [f"{device}.{phase}" for device, phase in self._terminals]
        return Recording(time_s, names, readings[:, 0], readings[:, 1], *self._gains)

    def _filtered(self, phasors: Complexes) -> Complexes:
        if not self.lead:
            return phasors
        before = phasors[:1].repeat(self.lead, axis=0) if self._held is None else self._held
        frames = np.concatenate([before, phasors])
        self._held = frames[-2 * self.lead :]
        flat = frames.view(float).reshape(len(frames), -1)
        windows = np.lib.stride_tricks.sliding_window_view(flat, len(self._weights), axis=0)
        filtered = self._weights @ windows.transpose(0, 2, 1)
        return np.asarray(filtered).view(complex).reshape(-1, *phasors.shape[1:])

    def _unpowered(self, phasors: Complexes) -> list[tuple[np.ndarray, ...]]:
        """For each device, the index of its readings while none of its phases is live."""
        live = np.abs(phasors[:, 0]) > _POWERED_PU * self._ratings[0]
        devices = np.array([device for device, _ in self._terminals])
        owned = (devices == device for device in np.unique(devices))
        return [np.ix_(~live[:, own].any(axis=1), [0, 1], own) for own in owned]

    def _distort(self, fault: SensorFault, readings: Complexes) -> None:
        at = self.columns(fault)
        if isinstance(fault, ClockSlip):
            readings[:, :, at] *= np.exp(2j * np.pi * self._nominal_hz * fault.slip_s)
        elif isinstance(fault, GainJump):
            readings[:, "vi".index(fault.quantity), at] *= fault.factor
        elif isinstance(fault, ReversedCurrent):
            readings[:, 1, at] *= -1
        elif isinstance(fault, SwappedPhases):
            for quantity in map("vi".index, fault.quantities):
                readings[:, quantity, at] = readings[:, quantity, np.roll(at, 1)]
        elif isinstance(fault, FrozenValue):
            readings[:, :, at] = self._frozen.setdefault(fault, readings[0][:, at])
        elif isinstance(fault, SilentDevice):
            readings[:, :, at] = _MISSING
