"""A model's corrections in the format of the records that it was made with."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple, Protocol

from streamid._core.errors import InputError
from streamid._core.messages import Difference, Model
from streamid._io.exporters.corrections.cim_edits import EditedCim
from streamid._io.exporters.corrections.opendss_edits import EditScript
from streamid._io.exporters.corrections.pandapower_edits import EditedNet
from streamid._io.exporters.corrections.record_edits import Correction, Edit, corrections_of
from streamid._io.exporters.export_formats import Format
from streamid._io.importers.cim.rdf_document import Document
from streamid._io.importers.opendss.dss_elements import network_of
from streamid._io.importers.opendss.master_file import run_script
from streamid._io.importers.reference_file import read_reference
from streamid._io.importers.reference_formats import ReferenceFormat, reference_format
from streamid._io.text.opening import faults_of
from streamid._io.text.read_options import ReadOptions
from streamid._io.text.text_file import TextFile
from streamid._network.network import Network

_FORMATS = {
    ReferenceFormat.OPENDSS: Format.OPENDSS,
    ReferenceFormat.PANDAPOWER: Format.PANDAPOWER,
    ReferenceFormat.CIM: Format.CIM,
}


class Editor(Protocol):
    def obstacle(self, edit: Edit) -> str | None:
        """Why the format cannot hold this edit."""

    def remark(self, *texts: str) -> None:
        """Text for a person, where the format has room for it."""

    def make(self, edit: Edit) -> None: ...

    def content(self) -> bytes: ...


class Corrected(NamedTuple):
    content: bytes
    made: int
    warnings: list[str]


def format_of_corrections(reference: Path) -> Format | None:
    return _FORMATS.get(reference_format(reference))


def open_records(reference: Path, encoding: str | None = None) -> tuple[Network, Editor]:
    with faults_of(reference):
        form = format_of_corrections(reference)
        if form is Format.OPENDSS:
            TextFile(reference, encoding)  # refuses what is no text before a process is started
            circuit = run_script(reference, encoding)
            return network_of(circuit), EditScript(circuit["frequency_hz"], encoding)
    records = read_reference(reference, ReadOptions(encoding))
    with faults_of(reference):
        if form is Format.CIM:
            return records, EditedCim(Document(reference, encoding), reference, encoding)
        return records, EditedNet(TextFile(reference, encoding))


def export_corrections(model: Model, records: Network, editor: Editor) -> Corrected:
    """A correction is made whole or not at all."""
    corrections, made, warnings = corrections_of(model, records), 0, []
    if model.status != "ready":
        raise InputError(f"the model is still learning, so it has no corrections to give: {model.reason}")
    editor.remark(
        f"Corrections from streamid model {model.id} of grid {model.grid}. Run this after the master file.",
        "Impedances are positive sequence, for the whole line; +/- is one standard deviation.",
        *(f"Note: {note}" for note in model.notes),
    )
    for correction in corrections:
        editor.remark(correction.summary, *_deviations(correction))
        if obstacle := correction.obstacle or next(
            filter(None, map(editor.obstacle, correction.edits)), None
        ):
            editor.remark(f"Not changed: {obstacle}.")
            warnings.append(f"{correction.title}: not changed, since {obstacle}")
            continue
        for edit in correction.edits:
            editor.make(edit)
        made += 1
    return Corrected(editor.content(), made, warnings)


def _deviations(correction: Correction) -> list[str]:
    """Those of a stretch's sum, which are narrower than its lines' own would suggest."""
    found = correction.evidence
    if isinstance(found, Difference) and len(correction.edits) > 1 and found.r_std_ohm and found.x_std_ohm:
        return [f"The sum is +/- {found.r_std_ohm:.2g} ohm in R and +/- {found.x_std_ohm:.2g} ohm in X."]
    return []
