"""Models that know the grid as built exactly, so that only the export or the report is under test."""

from streamid._core import messages
from streamid._engine.records.description.equipment_states import state_differences, switch_states
from streamid._engine.reporting.network_parts import network_parts
from streamid._io.importers.reference_file import read_reference
from streamid._network.elements import Line, Load, Switch
from streamid._network.estimated import Deviation, EstimatedNetwork
from streamid._network.phase_wires import positive_sequence_ohm
from streamid._network.switch_states import open_poles
from tests.cli.test_commands import invoke
from tests.importers.flows import by_name, written

DEVIATION_OHM = 0.0123


def after(master, path, *edits):
    return written(path.parent, "\n".join([f'redirect "{master}"', *edits]), path.name)


def exact_model(reference, truth, **changes):
    """With a correction for each thing in which the file `truth` differs from `reference`."""
    records, built = read_reference(reference), read_reference(truth)
    real = by_name(built)
    deviations = dict.fromkeys(built.all(Line), Deviation(DEVIATION_OHM, DEVIATION_OHM))
    states = {k: open_poles(real[line.name]) for k, line in records.all(Line).items()}
    states = {k: poles for k, poles in states.items() if poles != open_poles(records.elements[k])}
    stretches = [
        messages.Difference(
            kind="impedance",
            ends=line.buses,
            lines=[line.name],
            summary=f"The impedance of {line.name} is not as recorded.",
            recorded_r_ohm=was.real,
            recorded_x_ohm=was.imag,
            r_ohm=now.real,
            x_ohm=now.imag,
            r_std_ohm=DEVIATION_OHM,
            x_std_ohm=DEVIATION_OHM,
        )
        for line in records.all(Line).values()
        if not isinstance(line, Switch) and real[line.name].in_service
        for was, now in [[positive_sequence_ohm(one.switched(True)) for one in (line, real[line.name])]]
        if abs(now / was - 1) > 1e-6
    ]
    labels = [
        messages.PhaseLabels(
            bus=load.bus,
            device=load.bus,
            load=load.name,
            mapping={was: now},
            residual_v={phase: 0.04 if phase == now else 0.5 for phase in "abc"},
        )
        for load in records.all(Load).values()
        if load.name.startswith("load.") and load.name in real
        for was, now in [[records.phase_name(one.legs[0][0]) for one in (load, real[load.name])]]
        if was != now
    ]
    fields = {
        "grid": "north",
        "id": "m1",
        "method": "records",
        "time": 1.7e9,
        "status": "ready",
        "terminals": [],
        "switches": list(switch_states(records, states, dict.fromkeys(states, 0.999))),
        "differences": [*stretches, *state_differences(records, states)],
        "phase_labels": labels,
        "meters": [messages.MeterPlace(device=one.bus, bus=one.bus) for one in labels],
    }
    return messages.Model(**fields | network_parts(EstimatedNetwork(built, deviations)).fields | changes)


def run(command, model, reference, out, *options):
    """What the command says on standard error."""
    path = written(out.parent, model.model_dump_json(), "model.json")
    return invoke(command, path, out, "--reference", reference, *options).stderr
