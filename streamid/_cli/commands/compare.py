"""`streamid compare`: every method side by side on one recording."""

from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.rendering.terminal import show, show_json
from streamid._core.errors import SettingsError
from streamid._core.settings import Method

Methods = Annotated[
    list[Method] | None,
    typer.Option("--method", case_sensitive=False, help="Only this one beside the default; may be repeated."),
]
TruthFile = Annotated[
    Path | None,
    typer.Option(
        "--truth", metavar="FILE", help="The true model, as JSON. Unset: NAME.truth.json beside a lone FILE."
    ),
]
PlotFile = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", help="Save a chart as PNG, SVG or PDF; needs matplotlib."),
]


@options.reads_files
def compare(
    files: options.Files,
    as_json: options.AsJson = False,
    methods: Methods = None,
    truth: TruthFile = None,
    plot: PlotFile = None,
    grid: options.Grid = "default",
    config: options.ConfigFile = None,
    reference: options.ReferenceFile = None,
    *,
    reading: options.Reading,
) -> None:
    """Run every method on one recording, and print their times, fits and errors."""
    from streamid._cli.comparison.chart import check_plot, save_plot
    from streamid._cli.comparison.score_table import describe_comparison
    from streamid._cli.comparison.scores import compare_methods
    from streamid._cli.comparison.truth import TrueModel, truth_beside
    from streamid._cli.playback import aligned, load_setup, open_recording

    # Whatever can be refused is refused before the long wait.
    if plot:
        check_plot(plot)
    truth = truth or truth_beside(files)
    true_model = TrueModel.read(truth, reading.options.encoding) if truth else None
    if Method.RECORDS in (methods or ()):
        raise SettingsError(
            "--method records: compare runs the methods that find the lines from the readings"
        )
    setup = load_setup(grid, config, Method.LIKELIHOOD, reference, reading.options)
    with aligned(open_recording(files, reading, grid), setup.wait_s, "Comparing") as chunks:
        comparison = compare_methods(chunks, setup, methods or list(Method), true_model)
    if as_json:
        show_json(comparison.model_dump_json())
    else:
        show(*describe_comparison(comparison))
    if plot:
        save_plot(comparison, plot)
