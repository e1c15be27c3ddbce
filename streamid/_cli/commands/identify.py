"""`streamid identify`: one model from all of a recording."""

from streamid._cli import options
from streamid._cli.rendering.terminal import show, show_json


@options.reads_files
def identify(
    files: options.Files,
    as_json: options.AsJson = False,
    method: options.MethodChoice = None,
    grid: options.Grid = "default",
    config: options.ConfigFile = None,
    reference: options.ReferenceFile = None,
    meters: options.MetersFile = None,
    *,
    reading: options.Reading,
) -> None:
    """Estimate one model from all of a recording."""
    from streamid._cli.playback import for_engine, load_setup, open_recording
    from streamid._cli.rendering.model_text import describe_model
    from streamid._engine.batch import identify_frames

    setup = load_setup(grid, config, method, reference, reading.options, meters)
    recording = open_recording(files, reading, grid, needs_currents=setup.needs_currents)
    with for_engine(recording, setup, "Identifying") as chunks:
        model = identify_frames(chunks, grid, setup.settings, setup.reference)
    if as_json:
        show_json(model.model_dump_json())
    else:
        show(*describe_model(model))
