"""The states of the records' switches, capacitors and taps, as parts of a model message."""

from __future__ import annotations

from collections.abc import Iterator

from scipy.special import expit

from streamid._core.messages import CapacitorState, Difference, SwitchState, TapState
from streamid._engine.records.alarms.open_alarms import OpenAlarm
from streamid._estimation.records.corrected_model import CorrectedModel
from streamid._estimation.records.states.operations import Signatures, is_switch
from streamid._estimation.records.states.state_search import UNSEEN_PROBABILITY, StateSearch
from streamid._estimation.records.unknowns import priors
from streamid._estimation.records.unknowns.corrections import tap_groups
from streamid._network.elements import Capacitor, Element, Line, Switch, Transformer
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.switch_states import SwitchStates, all_poles, open_poles

# No model of loads is good enough for longer odds than these.
_SUREST = 0.9999


def probabilities(
    model: CorrectedModel, signatures: Signatures, alarms: tuple[OpenAlarm, ...]
) -> dict[int, float]:
    """That each switch and capacitor is as it is believed to be."""
    found = {
        index: min(float(expit(odds)), _SUREST)
        for index, odds in StateSearch(model, signatures, 0.0).odds().items()
    }
    for alarm in alarms:
        for index in {index for option in alarm.options for index, _ in option}:
            believed = dict(alarm.options[alarm.likeliest if alarm.is_settled else 0]).get(index)
            agreeing = (
                chance
                for option, chance in zip(alarm.options, alarm.now, strict=True)
                if dict(option).get(index) == believed
            )
            found[index] = min(sum(agreeing), _SUREST)
    return {index: round(chance, 4) for index, chance in found.items()}


def unsupplied_buses(equations: NodalEquations) -> list[str]:
    """Those with a phase that has no path to a source."""
    supplied = equations.supplied.tolist()
    return list(dict.fromkeys(bus for (bus, _), node in equations.nodes.items() if not supplied[node]))


def called(element: Element) -> str:
    """As an operator knows it."""
    place = f"{element.name or element.kind.value} ({'–'.join(element.buses)})"
    return f"{element.switch} on {place}" if isinstance(element, Line) and element.switch else place


def _is_closed(element: Element, poles: frozenset[int]) -> bool:
    return not poles >= all_poles(element)


def switch_states(network: Network, states: SwitchStates, chances: dict[int, float]) -> Iterator[SwitchState]:
    for index, line in network.all(Line).items():
        if is_switch(line):
            poles = states.get(index, open_poles(line))
            yield SwitchState(
                name=line.name if isinstance(line, Switch) else line.switch or line.name,
                from_=line.start.bus,
                to=line.end.bus,
                closed=_is_closed(line, poles),
                recorded_closed=line.in_service,
                probability=chances.get(index, UNSEEN_PROBABILITY),
                open_phases=[
                    network.phase_name(line.start.conductors[k])
                    for k in sorted(poles)
                    if _is_closed(line, poles)
                ],
            )


def capacitor_states(
    network: Network, states: SwitchStates, chances: dict[int, float]
) -> Iterator[CapacitorState]:
    for index, bank in network.all(Capacitor).items():
        closed = _is_closed(bank, states.get(index, open_poles(bank)))
        yield CapacitorState(
            name=bank.name,
            bus=bank.port.bus,
            closed=closed,
            recorded_closed=bank.in_service,
            probability=chances.get(index, UNSEEN_PROBABILITY),
        )


def tap_states(model: CorrectedModel) -> Iterator[TapState]:
    corrections, network = model.at.corrections, model.at.channels.network
    values = corrections.tap_values(model.at.u, model.at.point.moved)
    deviations = corrections.tap_deviation * model.evidence.deviations[corrections.tap_unknowns]
    seen = {
        (tap.element, tap.coils): (
            float(values[k]),
            float(deviations[k]) if model.tracked[k] else priors.REGULATOR_TAP,
        )
        for k, tap in enumerate(corrections.taps)
    }
    for index, transformer in network.all(Transformer).items():
        if changer := transformer.tap_changer:
            winding = transformer.windings[changer.winding]
            for coils in tap_groups(transformer):
                recorded = winding.taps[coils[0]]
                value, deviation = seen.get((index, coils), (recorded, priors.REGULATOR_TAP))
                position = round((min(max(value, changer.lowest), changer.highest) - 1) / changer.step)
                yield TapState(
                    name=transformer.name,
                    phases=[network.phase_name(winding.coils[coil][0]) for coil in coils],
                    position=position,
                    position_std=deviation / changer.step,
                    recorded_position=round((recorded - 1) / changer.step),
                    ratio=1 + position * changer.step,
                )


def state_differences(network: Network, states: SwitchStates) -> Iterator[Difference]:
    for index, poles in sorted(states.items()):
        if isinstance(line := network.elements[index], Line):
            missing = len(poles) > len(open_poles(line))
            found, recorded = ("open", "closed") if missing else ("closed", "open")
            phases = sorted(network.phase_name(line.start.conductors[k]) for k in poles ^ open_poles(line))
            where = "" if len(phases) == len(all_poles(line)) else f" on phase {' and '.join(phases)}"
            yield Difference(
                kind="missing" if missing else "extra",
                ends=(line.start.bus, line.end.bus),
                name=line.name or None,
                summary=f"The data show {called(line)} {found}{where}; the records have it {recorded}.",
            )
