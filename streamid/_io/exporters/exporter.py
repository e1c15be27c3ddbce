"""A model or a network as the bytes of one format, with what a user must know about them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamid._core.errors import InputError
from streamid._core.messages import Line, Model
from streamid._core.wording import listed
from streamid._engine.reporting.network_parts import network_parts
from streamid._io.exporters.balanced import balanced
from streamid._io.exporters.export_formats import Format
from streamid._io.exporters.matpower import to_matpower
from streamid._io.exporters.opendss_script import Script
from streamid._io.exporters.pandapower_net import to_pandapower
from streamid._io.exporters.solvable import solvable_network
from streamid._io.exporters.stand_ins import Heading, check_solvable, name_of, with_stiff_sources
from streamid._io.text.cells import csv_bytes
from streamid._network.elements import Switch
from streamid._network.estimated import EstimatedNetwork
from streamid._network.network import Network

_COLUMNS = ("from", "to", "r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm", "name", "ratio", "shift_deg")


def export_model(
    model: Model, form: Format, stem: str, nominal_kv: float | None = None, records: Network | None = None
) -> tuple[bytes, list[str]]:
    """The content of a file with this `stem`, and the warnings. `records` fill in what the model lacks."""
    if not model.lines + model.transformers:
        raise InputError("the model has no lines yet" + f": {model.reason}" * bool(model.reason))
    warnings = [f"the model is still learning, so its lines may be wrong: {model.reason}"] * (
        model.status != "ready"
    )
    if form is Format.CSV:
        return _line_list(model.lines, model.transformers), warnings
    heading = Heading(
        f"streamid model {model.id} of grid {model.grid}", model.grid, stem, frozenset(model.hidden)
    )
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            content, notes = export_network(solvable_network(model, nominal_kv, records), form, heading)
    except ArithmeticError:
        raise InputError("the model's voltages or ratios are beyond those of any grid") from None
    return content, warnings + notes


def export_network(network: Network, form: Format, heading: Heading) -> tuple[bytes, list[str]]:
    """The file's content, and the network's notes with what the format simplifies.

    Elements that the format cannot hold are refused by name.
    """
    if form is Format.CSV:
        parts, switches = network_parts(EstimatedNetwork(network)), network.all(Switch).values()
        left_out = [f"a line list leaves out switch {listed(map(name_of, switches))}"] if switches else []
        return _line_list(parts.lines, parts.transformers), [*network.notes, *left_out]
    check_solvable(network)
    network = with_stiff_sources(network)
    if form is Format.OPENDSS:
        script = Script(network, heading)
        return script.text.encode(), [*network.notes, *script.warnings]
    network = balanced(network)
    text = to_pandapower(network, heading) if form is Format.PANDAPOWER else to_matpower(network, heading)
    return text.encode(), list(network.notes)


def _line_list(lines: Sequence[Line], transformers: Sequence[Line]) -> bytes:
    rows = [[*_COLUMNS, "phases", "kind"]]
    for kind, own in (("line", lines), ("transformer", transformers)):
        for line in own:
            fields = line.model_dump(exclude={"phase_matrix"})
            phases = "".join(line.phase_matrix.phases) if line.phase_matrix else ""
            rows.append([*(fields[column] for column in _COLUMNS), phases, kind])
    return csv_bytes(rows)
