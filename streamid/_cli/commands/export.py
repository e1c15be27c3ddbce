"""`streamid export`: a model in the format of another tool."""

from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.rendering.terminal import tell
from streamid._core.errors import SettingsError
from streamid._io.exporters.export_formats import BY_EXTENSION, Format

ModelFile = Annotated[
    Path,
    typer.Argument(metavar="MODEL", help="JSON from identify, replay or the topic; its last model is taken."),
]
GridChoice = Annotated[str | None, typer.Option(metavar="NAME", help="Where MODEL holds several grids.")]


def export(
    model: ModelFile,
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help="Ending in .json (pandapower), .m (MATPOWER), .dss (OpenDSS), .xml (CIM) or .csv.",
        ),
    ],
    form: Annotated[
        Format | None,
        typer.Option("--format", case_sensitive=False, help="Where OUT's extension does not tell."),
    ] = None,
    grid: GridChoice = None,
    nominal_kv: Annotated[
        float | None,
        typer.Option(
            metavar="KV", help="The source's rated voltage between phases.", show_default="as measured"
        ),
    ] = None,
    encoding: options.Encoding = None,
    reference: options.ReferenceFile = None,
    whole: Annotated[
        bool, typer.Option("--whole", help="With --reference: the whole model, and not the corrections.")
    ] = False,
) -> None:
    """Write a model for pandapower, MATPOWER or OpenDSS, or its corrections to your own records."""
    from streamid._core.saving import replacing
    from streamid._io.exporters.corrections import correction_export
    from streamid._io.exporters.exporter import export_model
    from streamid._io.exporters.model_file import read_model
    from streamid._io.importers.reference_file import read_reference
    from streamid._io.text.opening import faults_of
    from streamid._io.text.read_options import ReadOptions

    form = form or BY_EXTENSION.get(out.suffix.lower())
    if form is None:
        raise SettingsError(f"{out}: the name should end in {', '.join(BY_EXTENSION)}; or give --format")
    if nominal_kv is not None and not 0.01 <= nominal_kv <= 2000:
        raise SettingsError(f"--nominal-kv: it should be from 0.01 to 2000 (given: {nominal_kv:g})")
    options.refuse_overwriting(out, filter(None, [model, reference]))
    found = read_model(model, grid, encoding)
    written = f"model {found.id} of grid {found.grid}"
    if reference and not whole and correction_export.format_of_corrections(reference) is form:
        records, editor = correction_export.open_records(reference, encoding)
        with faults_of(model):
            content, made, warnings = correction_export.export_corrections(found, records, editor)
        written = f"{made} correction{'s' * (made != 1)} from {written}"
    elif form is Format.CIM:
        raise SettingsError(f"{out}: CIM is written only as corrections to your own CIM file, as --reference")
    else:
        given = read_reference(reference, ReadOptions(encoding)) if reference else None
        with faults_of(model):
            content, warnings = export_model(found, form, out.stem, nominal_kv, given)
        written = "the whole of " * bool(reference) + written
    with replacing(out) as file:
        file.write(content)
    for warning in warnings:
        tell(f"warning: {model}: {warning}")
    tell(f"Wrote {written} to {out}.")
