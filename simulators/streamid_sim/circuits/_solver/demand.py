"""What each load asks for and where the source stands, frame by frame."""

from collections.abc import Iterable

import numpy as np

from streamid_sim._happenings import Happening, TapChange
from streamid_sim._randomness import Wander, generator
from streamid_sim._types import Complexes, Indices, Reals
from streamid_sim.circuits._conditions import Conditions
from streamid_sim.circuits._schedule import LoadDropout, LoadStep
from streamid_sim.circuits._solver.loads import Loads
from streamid_sim.circuits._wander import QuickWander

_DAY_S = 86400.0
# The memory of what moves a whole feeder: its common load, the clouds and the source.
_SLOW_S = 120.0
# A household's appliance is a kettle or a heat pump; a larger customer's grows with the root of its load.
_APPLIANCE_KW, _APPLIANCE_SPREAD, _HOUSEHOLD_KW = 2.0, 0.5, 10.0
_APPLIANCE_ON_S = 90.0
_LARGEST_APPLIANCE_SHARE = 0.5
# Transformers magnetise in a few cycles and motors run up within a second.
_INRUSH_S = (0.03, 0.3)
# Thermostats lose their diversity over an outage of this length, and regain it as slowly.
_COLD_LOAD_S = 600.0
# The default time for which an inverter waits on a healthy voltage, in IEEE 1547.
_RECONNECTION_S = 300.0


def during(happening: Happening, conditions: Conditions, first: int) -> slice:
    """The frames in which it holds, counted from frame `first`."""
    return slice(*(max(conditions.frame_at(x) - first, 0) for x in (happening.at_s, happening.until_s)))


class Demand:
    """The inputs of `Grid`, before the effects of an outage."""

    def __init__(self, loads: Loads, conditions: Conditions, seed: int) -> None:
        self._conditions, self._loads = conditions, loads
        self._index = {name: k for k, name in enumerate(loads.names)}
        consumed = np.append(loads.rated_kva * ~loads.generates, 0)
        own = conditions.memory(conditions.load_memory_s)
        self._own = QuickWander(generator(seed, "loads"), 2 * len(consumed), own)
        self._shared = Wander(generator(seed, "shared"), 3, conditions.memory(_SLOW_S))
        # Reactive power moves even in a load whose mean has none.
        reactive = np.maximum(np.abs(consumed.imag), 0.2 * np.abs(consumed.real))
        self._spread = conditions.load_spread * (consumed.real + 1j * reactive).astype(np.complex64).view(
            np.float32
        )
        self._appliances = _Appliances(consumed.real, conditions, seed)
        source = np.append(np.zeros(len(loads.names)), 1)
        solar = np.append(loads.rated_kva * loads.solar, 0)
        steady = np.append(loads.rated_kva, 0) - consumed - solar - self._appliances.mean_kva
        self._patterns = np.array([consumed, solar, source, steady], np.complex64).view(np.float32)

    def take(self, first: int, frames: int, happenings: Iterable[Happening]) -> Complexes:
        """(frames, loads + 1) in single precision, for the frames that follow those already taken."""
        conditions = self._conditions
        seconds = np.arange(first, first + frames) / conditions.rate_hz
        after_noon = 2 * np.pi * ((conditions.start_s + seconds) / _DAY_S % 1 - 0.5)
        common, clouds, source = self._shared.take(frames).T
        levels = [
            1 + conditions.daily_swing * np.sin(after_noon) + conditions.common_spread * common,
            np.maximum(np.cos(after_noon), 0) * np.exp(-np.abs(conditions.cloud_spread * clouds)),
            1 + conditions.source_spread * source,
            np.ones(frames),
        ]
        parts = self._own.take(frames)
        parts *= self._spread
        parts += np.array(levels, np.float32).T @ self._patterns
        inputs: Complexes = parts.view(np.complex64)
        inputs += self._appliances.take(first, frames)
        for each in sorted(happenings, key=lambda each: isinstance(each, LoadDropout)):
            rows = during(each, conditions, first)
            if isinstance(each, TapChange):
                inputs[rows, -1] += each.step_pu
            elif isinstance(each, LoadStep):
                inputs[rows, self._index[each.load.lower()]] += each.kva
            elif isinstance(each, LoadDropout):
                inputs[rows, self._index[each.load.lower()]] = 0
        return inputs


class _Appliances:
    """Loads that come on at random and stay on for a random time."""

    def __init__(self, rated_kw: Reals, conditions: Conditions, seed: int) -> None:
        self._rng, self._on_frames = generator(seed, "appliances"), _APPLIANCE_ON_S * conditions.rate_hz
        self._mean_kw = _APPLIANCE_KW * np.sqrt(np.maximum(rated_kw / _HOUSEHOLD_KW, 1))
        self._running = np.minimum(
            conditions.appliances_per_hour / 3600 * _APPLIANCE_ON_S,
            _LARGEST_APPLIANCE_SHARE * np.maximum(rated_kw, 0) / self._mean_kw,
        )
        self.mean_kva = self._running * self._mean_kw * (1 + 0.3j)
        self._on: tuple[np.ndarray, ...] = self._started(self._running, 0, 0)

    def _started(self, expected: Reals, first: int, frames: int) -> tuple[Indices, Reals, Reals, Complexes]:
        """The load, first frame, end and power of each appliance that starts."""
        load = np.repeat(np.arange(len(expected)), self._rng.poisson(expected))
        start = first + frames * self._rng.random(len(load))
        size = self._rng.lognormal(-(_APPLIANCE_SPREAD**2) / 2, _APPLIANCE_SPREAD, len(load))
        kva = self._mean_kw[load] * size * (1 + 0.6j * self._rng.random(len(load)))
        return load, start, start + self._rng.exponential(self._on_frames, len(load)), kva

    def take(self, first: int, frames: int) -> Complexes:
        new = self._started(self._running * frames / self._on_frames, first, frames)
        load, start, end, kva = (np.concatenate(pair) for pair in zip(self._on, new, strict=True))
        edges = np.clip(np.ceil(np.concatenate([start, end, [first]]) - first), 0, frames).astype(int)
        instants, instant = np.unique(edges, return_inverse=True)
        steps = np.zeros((len(instants), len(self._running)), complex)
        np.add.at(steps, (instant[:-1], np.tile(load, 2)), np.concatenate([kva, -kva]))
        lasts = end > first + frames
        self._on = load[lasts], start[lasts], end[lasts], kva[lasts]
        return steps.cumsum(axis=0).astype(np.complex64).repeat(np.diff(instants, append=frames), axis=0)


class Recovery:
    """What an outage does to the loads: inrush, cold-load pickup, and generators that trip and wait."""

    def __init__(self, loads: Loads, conditions: Conditions, seed: int, unsupplied: Reals) -> None:
        self._loads, self._conditions, self._rng = loads, conditions, generator(seed, "recovery")
        size = len(loads.names)
        self._unsupplied = unsupplied
        self._lost_s = np.full(size, -np.inf)
        self._back_s = np.full(size, -np.inf)
        self._inrush, self._inrush_s, self._cold = np.zeros(size), np.ones(size), np.zeros(size)

    def supply_changed(self, second: float, unsupplied: Reals) -> None:
        """`unsupplied` is the share of each load that now has no supply."""
        regained = self._unsupplied - unsupplied
        self._lost_s[(regained < 0) & (self._unsupplied == 0)] = second
        # Loads that are moved to another supply within one frame see no outage.
        back = (regained > 0) & (self._lost_s < second)
        sizes = self._rng.uniform(0.5, 1.5, (2, back.sum())) * regained[back]
        self._back_s[back] = second
        self._inrush[back] = self._conditions.inrush * sizes[0]
        self._inrush_s[back] = np.exp(self._rng.uniform(*np.log(_INRUSH_S)))
        cooled = -np.expm1((self._lost_s[back] - second) / _COLD_LOAD_S)
        self._cold[back] = self._conditions.cold_load * sizes[1] * cooled
        self._unsupplied = unsupplied

    def apply(self, first: int, inputs: Complexes) -> None:
        """Change the inputs of frames in which nothing is switched."""
        seconds = np.arange(first, first + len(inputs))[:, None] / self._conditions.rate_hz
        generates, age_s = self._loads.generates, seconds[0] - self._back_s
        # After ten time constants less is left than the PMUs' noise.
        cold = np.flatnonzero(~generates & (age_s < 10 * _COLD_LOAD_S))
        if len(cold):
            fading = np.exp((seconds[0] - seconds) / _COLD_LOAD_S)
            inputs[:, cold] *= 1 + fading * (self._cold[cold] * np.exp(-age_s[cold] / _COLD_LOAD_S))
        rush = np.flatnonzero(~generates & (age_s < 15 * self._inrush_s))
        if len(rush):
            size_kva = self._inrush[rush] * np.abs(self._loads.rated_kva[rush]) * (0.4 + 0.92j)
            inputs[:, rush] += size_kva * np.exp((self._back_s[rush] - seconds) / self._inrush_s[rush])
        for k in np.flatnonzero(generates & ((self._unsupplied > 0) | (age_s < _RECONNECTION_S))):
            inputs[:, k] *= (seconds[:, 0] - self._back_s[k] >= _RECONNECTION_S) & (self._unsupplied[k] == 0)
