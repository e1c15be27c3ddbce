"""The detector's window lengths and thresholds, derived from the frame rate and the false-alarm rate."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.special import gammainccinv

from streamid._core.caching import cached_property

_YEAR_S = 365.25 * 86400
# A safety factor: real noise has heavier tails than the Gaussian that the thresholds assume.
_TAIL_ALLOWANCE = 2.0


@dataclass(frozen=True)
class Limits:
    period_s: float
    terminals: int
    false_alarms_per_year: float

    def _frames(self, seconds: float, least: int) -> int:
        return max(round(seconds / self.period_s), least)

    @cached_property
    def verdict_frames(self) -> int:
        """The frames that are collected from the onset before the cause is decided."""
        return self._frames(0.16, 3)

    @cached_property
    def scan_frames(self) -> int:
        """The frames in the moving mean that is tested; all but the newest are held back meanwhile."""
        return self._frames(0.16, 1)

    @cached_property
    def check_frames(self) -> int:
        """The frames in a baseline's mean, and in one check of a sensor. So many missing make it silent."""
        return self._frames(0.5, 3)

    @cached_property
    def recovery_checks(self) -> int:
        return 4

    @cached_property
    def unexplained_frames(self) -> int:
        return self._frames(1.0, 6)

    @cached_property
    def disturbance_frames(self) -> int:
        return self._frames(10.0, 12)

    @cached_property
    def chance(self) -> float:
        """The tolerated probability of a false alarm at one frame."""
        return min(self.false_alarms_per_year * self.period_s / _YEAR_S, 1e-3)

    @cached_property
    def residual(self) -> float:
        """The threshold on the squared whitened residual, which noise exceeds with probability `chance`."""
        return float(gammainccinv(self.terminals, self.chance))

    @cached_property
    def evidence(self) -> float:
        """The least fall in cost that makes a hypothesis significant, corrected for the number tested."""
        return _TAIL_ALLOWANCE * self.chance_fall(1)

    def chance_fall(self, parameters: int) -> float:
        """The most that noise lets so many complex parameters take off the cost, wherever they are tried."""
        return float(gammainccinv(parameters, self.chance / self.terminals**2))
