"""`streamid report`: what is wrong in the records, as a page for a planner."""

from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.commands.export import GridChoice, ModelFile
from streamid._cli.rendering.terminal import tell


def report(
    model: ModelFile,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The HTML page to write.")],
    reference: Annotated[
        Path, typer.Option(metavar="FILE", help="The utility's model that MODEL was made with.")
    ],
    grid: GridChoice = None,
    encoding: options.Encoding = None,
) -> None:
    """Write a page of what is wrong in your records, ranked by its effect on voltage."""
    from streamid._core.saving import replacing
    from streamid._io.exporters.model_file import read_model
    from streamid._io.importers.reference_file import read_reference
    from streamid._io.text.opening import faults_of
    from streamid._io.text.read_options import ReadOptions
    from streamid._report.report_page import report_page

    options.refuse_overwriting(out, [model, reference])
    found, records = read_model(model, grid, encoding), read_reference(reference, ReadOptions(encoding))
    with faults_of(model):
        content = report_page(found, records, reference.name)
    with replacing(out) as file:
        file.write(content)
    if found.status != "ready":
        tell(f"warning: {model}: the model is still learning, so the page has no corrections: {found.reason}")
    tell(f"Wrote the report on model {found.id} of grid {found.grid} to {out}.")
