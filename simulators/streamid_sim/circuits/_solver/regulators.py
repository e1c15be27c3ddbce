"""The timers of the regulators, with the settings of their RegControls.

OpenDSS's own timers need a solution at every frame. These read the same compensated voltage from a whole
run of frames, and the tests compare their taps with OpenDSS's.
"""

import numpy as np

from streamid_sim._types import Complexes
from streamid_sim.circuits._solver.engine import Engine
from streamid_sim.circuits._solver.network import Channel, Network

# A control is fed from the line, and stops when that is dead.
_POWERED_PU = 0.5


class Regulators:
    """Steps a tap once its voltage has been out of band for `delay`, and again after each `tapdelay`."""

    def __init__(self, engine: Engine, network: Network, rate_hz: float) -> None:
        self._dss, self._network = engine.dss, network
        self.channels: list[Channel] = []
        self.taps: dict[str, int] = {}
        self._windings: list[tuple[str, int]] = []
        settings: list[list[float]] = []
        for name in engine.names("regcontrol"):
            control, windings = self._dss.RegControls, self._dss.Transformers
            control.Name(name.partition(".")[2])
            transformer = f"transformer.{control.Transformer().lower()}"
            self._windings.append((transformer, control.TapWinding()))
            self.taps[transformer] = control.TapNumber()
            self._select(len(settings))
            step = (windings.MaxTap() - windings.MinTap()) / windings.NumTaps()
            limits = [round((ratio - 1) / step) for ratio in (windings.MinTap(), windings.MaxTap())]
            raising = 1 if control.TapWinding() == control.Winding() else -1
            # A control that may not change the tap holds it.
            band = control.ForwardBand() if control.MaxTapChange() else np.inf
            delays = [np.ceil(x * rate_hz) for x in (control.Delay(), control.TapDelay())]
            settings.append([control.ForwardVreg(), band, step, raising, *limits, *delays])
            self.channels.append(self._sensed(engine, name, transformer))
        self.set_point_v, self._band_v, self._step, self._raising, *rest = np.reshape(settings, (-1, 8)).T
        self._lowest, self._highest, self._delay, self._tap_delay = rest
        self._due = self._delay.copy()

    def _select(self, index: int) -> None:
        name, winding = self._windings[index]
        self._dss.Transformers.Name(name.partition(".")[2])
        self._dss.Transformers.Wdg(winding)

    def _sensed(self, engine: Engine, name: str, transformer: str) -> Channel:
        """The voltage that the control compares with its set point, after line-drop compensation."""
        control, connection = self._dss.RegControls, self._network.connections[transformer]
        winding, ratio = control.Winding() - 1, control.PTRatio()
        drop = complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary()
        remote = control.MonitoredBus().lower()
        self._dss.Transformers.Wdg(winding + 1)
        delta = self._dss.Transformers.IsDelta() and connection.phases > 1
        phase = int(text) - 1 if (text := engine.ask(name, "ptphase")).isdigit() else 0
        if remote:
            bus, *numbers = remote.split(".")
            node = self._network.nodes.index((bus, int(numbers[phase]) if numbers else phase + 1))
            return [(1 / float(engine.ask(name, "remoteptratio")), "", node)]
        nodes = connection.nodes[winding].tolist()
        other = nodes[(phase + 1) % connection.phases] if delta else nodes[-1]
        current = (drop, transformer, winding * len(nodes) + phase)
        return [(1 / ratio, "", nodes[phase]), (-1 / ratio, "", other), current]

    def follow(self, first: int, sensed: Complexes) -> tuple[int, bool]:
        """Take (frames, regulators) voltages from frame `first` on, up to the one after which a tap moves.

        Returns the number of frames taken, and whether a tap moved.
        """
        error_v = self.set_point_v - np.abs(sensed)
        outside = (np.abs(error_v) > self._band_v / 2) & (error_v < (1 - _POWERED_PU) * self.set_point_v)
        if not outside.any():
            self._due = first + len(sensed) + self._delay
            return len(sensed), False
        wanted = np.sign(error_v) * self._raising
        position = np.array([self.taps[name] for name, _ in self._windings]) + wanted
        following = np.arange(first + 1, first + 1 + len(sensed))[:, None]
        due = np.maximum.accumulate(np.where(outside, self._due, following + self._delay))
        moves = outside & (following >= due) & (self._lowest <= position) & (position <= self._highest)
        last = int(moves.any(axis=1).argmax()) if moves.any() else len(sensed) - 1
        self._due = np.where(moves[last], following[last] + self._tap_delay, due[last])
        for index in np.flatnonzero(moves[last]).tolist():
            name = self._windings[index][0]
            self.taps[name] = int(position[last, index])
            self._select(index)
            self._dss.Transformers.Tap(1 + self.taps[name] * self._step[index])
            self._network.mark_changed(name)
        return last + 1, bool(moves.any())
