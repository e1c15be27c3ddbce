"""How the loads and the source move, and how good the meters are."""

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

from streamid_sim._types import SimulationError


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The defaults are those of a feeder in the field; docs/simulators.md explains each."""

    rate_hz: float = 50.0
    start_s: float = 1767268800.0
    linear_within_pu: float = 0.01

    load_spread: float = 0.08
    load_memory_s: float = 30.0
    common_spread: float = 0.03
    daily_swing: float = 0.2
    cloud_spread: float = 0.15
    source_spread: float = 0.001
    appliances_per_hour: float = 20.0
    motor_starts_per_hour: float = 120.0
    load_dropouts_per_hour: float = 6.0
    sags_per_hour: float = 4.0
    tap_changes_per_hour: float = 6.0
    inrush: float = 1.5
    cold_load: float = 0.6

    noise: float = 5e-5
    noise_memory: float = 0.6
    heavy_tails: bool = True
    transformer_error: float = 0.005
    frequency_offset_hz: float = 0.01
    frequency_spread_hz: float = 0.02
    step_response: Literal["none", "P", "M"] = "P"
    silent_without_supply: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            least = -math.inf if field.name == "frequency_offset_hz" else 0
            if not isinstance(value, str) and not least <= value < math.inf:
                raise SimulationError(f"{field.name} cannot be {value}")
        if not (self.rate_hz and self.load_memory_s and self.noise_memory < 1):
            raise SimulationError("rate_hz and load_memory_s must be above 0, and noise_memory below 1")
        if self.step_response not in ("none", "P", "M"):
            raise SimulationError(f"step_response is none, P or M, not {self.step_response!r}")

    def frame_at(self, second: float) -> int:
        """The first frame at or after `second`."""
        return math.ceil(min(second * self.rate_hz, 2.0**62) - 1e-6)

    def memory(self, seconds: float) -> float:
        """The correlation from frame to frame of a movement that forgets in so many seconds."""
        return math.exp(-1 / (self.rate_hz * seconds))

    def calm(self) -> "Conditions":
        """With no motor start, dropout, sag or tap change above the feeder, unless one is scheduled."""
        return replace(
            self, motor_starts_per_hour=0, load_dropouts_per_hour=0, sags_per_hour=0, tap_changes_per_hour=0
        )

    def steady(self) -> "Conditions":
        """Calm, with no clouds, and with the loads and the source at their rated values."""
        still = replace(self.calm(), load_spread=0, common_spread=0, daily_swing=0, appliances_per_hour=0)
        return replace(still, cloud_spread=0, source_spread=0)

    def with_ideal_meters(self) -> "Conditions":
        """The PMUs report the true phasors."""
        exact = replace(self, noise=0, transformer_error=0, step_response="none")
        return replace(exact, frequency_offset_hz=0, frequency_spread_hz=0)
