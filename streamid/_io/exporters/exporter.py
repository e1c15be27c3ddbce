"""A model as the bytes of one format, with what a user must know about them."""

from __future__ import annotations

from streamid._core.errors import InputError
from streamid._core.messages import Model
from streamid._io.exporters.circuit import Circuit
from streamid._io.exporters.export_formats import Format
from streamid._io.exporters.matpower import to_matpower
from streamid._io.exporters.opendss_script import Script
from streamid._io.exporters.pandapower_net import to_pandapower
from streamid._io.text.cells import csv_bytes

_COLUMNS = ("from", "to", "r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm", "name", "ratio", "shift_deg")


def export_model(
    model: Model, form: Format, stem: str, nominal_kv: float | None = None
) -> tuple[bytes, list[str]]:
    """The content of a file with this `stem`, and the warnings."""
    if not model.lines + model.transformers:
        raise InputError("the model has no lines yet" + f": {model.reason}" * bool(model.reason))
    warnings = [f"the model is still learning, so its lines may be wrong: {model.reason}"] * (
        model.status != "ready"
    )
    if form is Format.CSV:
        return _line_list(model), warnings
    try:
        circuit = Circuit(model, nominal_kv)
        if form is Format.OPENDSS:
            return Script(circuit).text.encode(), warnings + circuit.warnings
        text = to_pandapower(circuit) if form is Format.PANDAPOWER else to_matpower(circuit, stem)
    except (OverflowError, ZeroDivisionError):
        raise InputError("the model's voltages or ratios are beyond those of any grid") from None
    if not circuit.is_balanced:
        warnings.append(
            "this format is balanced, so the phases are merged; the OpenDSS format keeps them apart"
        )
    return text.encode(), warnings + circuit.warnings


def _line_list(model: Model) -> bytes:
    rows = [[*_COLUMNS, "phases", "kind"]]
    for kind, lines in (("line", model.lines), ("transformer", model.transformers)):
        for line in lines:
            fields = line.model_dump(exclude={"phase_matrix"})
            phases = "".join(line.phase_matrix.phases) if line.phase_matrix else ""
            rows.append([*(fields[column] for column in _COLUMNS), phases, kind])
    return csv_bytes(rows)
