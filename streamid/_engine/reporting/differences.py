"""The utility's records set beside a model."""

from __future__ import annotations

from collections.abc import Sequence

from streamid._core.messages import Difference, Line, Pair
from streamid._measurement.records import Records
from streamid._network import elements
from streamid._network.sequences import self_less_mutual

_DEVIATIONS = 4.0
# Records are rounded, and a line's resistance follows its temperature.
_LEAST_SHARE = 0.02


class Comparison:
    def __init__(self, records: Records | None) -> None:
        self.records = records or Records()
        self._between: dict[frozenset[str], list[elements.Line]] = {}
        for line in self.records.network.all(elements.Line).values():
            self._between.setdefault(frozenset(line.buses), []).append(line)

    def __bool__(self) -> bool:
        return bool(self._between)

    def line_name(self, ends: Pair) -> str | None:
        return " + ".join(line.name for line in self._between.get(frozenset(ends), []) if line.name) or None

    def switch_name(self, ends: Pair) -> str | None:
        return (
            " or ".join(line.switch for line in self._between.get(frozenset(ends), []) if line.switch) or None
        )

    def called(self, ends: Pair, switched: bool = False) -> str:
        """A line as an operator knows it."""
        name, switch, pair = self.line_name(ends), self.switch_name(ends), "–".join(ends)
        line = f"line {name} ({pair})" if name else f"line {pair}"
        return f"switch {switch} on {line}" if switched and switch else line

    def _impedance_difference(self, line: Line, recorded: list[elements.Line]) -> Difference | None:
        known = [self_less_mutual(one.z_ohm) for one in recorded if one.z_ohm.any()]
        if len(known) < len(recorded):
            return None
        z, ends = 1 / sum(1 / one for one in known), (line.from_, line.to)
        slack = _LEAST_SHARE * abs(z)
        misses = (line.r_ohm - z.real, line.r_std_ohm), (line.x_ohm - z.imag, line.x_std_ohm)
        if all(std is None or abs(miss) <= max(_DEVIATIONS * std, slack) for miss, std in misses):
            return None
        summary = (
            f"The impedance of {self.called(ends)} is {line.r_ohm:.4g} + j{line.x_ohm:.4g} ohm; "
            f"the records have {z.real:.4g} + j{z.imag:.4g} ohm."
        )
        return Difference(
            kind="impedance",
            ends=ends,
            name=self.line_name(ends),
            recorded_r_ohm=z.real,
            recorded_x_ohm=z.imag,
            summary=summary,
        )

    def differences(self, lines: Sequence[Line], buses: set[str]) -> list[Difference]:
        """Among `buses`, which are those whose lines the model can see."""
        found: list[Difference] = []
        seen = set()
        for line in lines:
            ends = line.from_, line.to
            seen.add(frozenset(ends))
            recorded = self._between.get(frozenset(ends), [])
            if closed := [one for one in recorded if one.in_service]:
                found += filter(None, [self._impedance_difference(line, closed)])
            elif recorded or (set(ends) <= buses and not self._through_others(ends, buses)):
                state = "have it open" if recorded else "lack it"
                summary = f"The data show {self.called(ends)} in service, but the records {state}."
                found.append(Difference(kind="extra", ends=ends, name=self.line_name(ends), summary=summary))
        for key, recorded in self._between.items():
            if key <= buses and key not in seen and any(one.in_service for one in recorded):
                ends = recorded[0].start.bus, recorded[0].end.bus
                summary = f"The records have {self.called(ends)} in service, but the data do not show it."
                found.append(
                    Difference(kind="missing", ends=ends, name=self.line_name(ends), summary=summary)
                )
        return found

    def _through_others(self, ends: Pair, buses: set[str]) -> bool:
        """Whether the records join two buses through buses that have no meter."""
        reached, frontier = {ends[0]}, [ends[0]]
        while frontier:
            bus = frontier.pop()
            for key, recorded in self._between.items():
                if bus in key and any(one.in_service for one in recorded):
                    frontier += key - reached - buses
                    reached |= key
        return ends[1] in reached
