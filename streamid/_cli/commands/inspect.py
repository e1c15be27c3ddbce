"""`streamid inspect`: what was understood of a recording, or of the utility's model."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamid._cli import options
from streamid._cli.rendering.terminal import show, show_json, tell
from streamid._core.errors import InputError, SettingsError

if TYPE_CHECKING:
    from streamid._io.recordings.overview import Means, Overview
    from streamid._io.recordings.recording import Recording


@options.reads_files
def inspect(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE...", help="A recording, or one model.", show_default=False),
    ] = None,
    draft: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a channel map, to check and give as --channels."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    reference: options.ReferenceFile = None,
    meters: options.MetersFile = None,
    *,
    reading: options.Reading,
) -> None:
    """Show what a recording or a model holds, check where the meters are, and draft a channel map."""
    from streamid._io.importers.reference_formats import ReferenceFormat, reference_format

    files = files or []
    if not reference and len(files) == 1 and reference_format(files[0]) is not ReferenceFormat.LINE_LIST:
        reference, files = files[0], []
    if not reference and (meters or not files):
        raise SettingsError(
            "--meters needs the model: give --reference" if meters else "name a recording or a model"
        )
    if draft and not files:
        raise SettingsError("--draft maps the channels of a recording; name its files")
    if draft:
        options.refuse_overwriting(draft, [*files, *filter(None, [reading.channels, reference, meters])])
    report: dict[str, Any] = {}
    text: list[str] = []
    recording = overview = None
    if files:
        try:
            recording, overview = _surveyed(files, reading)
        except InputError as error:
            if reading.channels or not _is_about_names(error):
                raise
            if not draft:
                raise InputError(f"{error}; --draft FILE writes a map to fill in") from error
            _write_map_to_fill_in(draft, files, reading)
            raise InputError(
                f"{error}. Wrote a map to {draft}: fill in its empty cells, delete the rows that are no "
                f"readings, and give it as --channels {draft}"
            ) from error
    if reference:
        from streamid._cli.rendering.records_text import describe_records, records_report

        report["model"] = records_report(
            reference, meters, recording.terminals if recording else None, reading.options
        )
        text = describe_records(report["model"])
    if recording and overview:
        from streamid._cli.rendering.recording_text import describe_recording

        placed = report["model"]["meters"] if reference else []
        means = overview.means({meter["device"].casefold(): meter["element"] is not None for meter in placed})
        report = _report(recording, overview, means) | report
        text = describe_recording(report, has_places=bool(placed)) + [""] * bool(text) + text
    if as_json:
        show_json(json.dumps(report, allow_nan=False))
    else:
        show(*text)
    if draft and recording:
        _write_draft(draft, recording, means)
    if reference and report["model"]["problems"]:
        raise InputError("\n".join(report["model"]["problems"]))


def _surveyed(files: list[Path], reading: options.Reading) -> tuple["Recording", "Overview"]:
    from streamid._cli.playback import open_recording, with_progress
    from streamid._io.recordings.overview import Overview

    recording = open_recording(files, reading, needs_currents=False, tolerates_doubts=True)
    overview = Overview(recording.terminals)
    with with_progress(recording, "Reading") as chunks:
        for frames in chunks:
            overview.add(frames)
    return recording, overview


def _is_about_names(error: BaseException | None) -> bool:
    from streamid._io.decoding.column_layout import NamesError

    return error is not None and (isinstance(error, NamesError) or _is_about_names(error.__cause__))


def _write_map_to_fill_in(path: Path, files: list[Path], reading: options.Reading) -> None:
    from streamid._core.saving import replacing
    from streamid._io.recordings.names.unread import map_to_fill_in

    content = map_to_fill_in(files, reading.options)
    with replacing(path) as file:
        file.write(content)


def _report(recording: "Recording", overview: "Overview", terminals: list["Means"]) -> dict[str, Any]:
    return {
        "files": [{"path": str(source.path), "format": source.description} for source in recording.sources],
        "rows": overview.rows,
        "first_time": overview.first_s,
        "last_time": overview.last_s,
        "step_s": overview.step_s,
        "gaps": overview.gap_count,
        "longest_gaps": [{"after": gap.after_s, "length_s": gap.length_s} for gap in overview.longest_gaps],
        "source": overview.source(),
        "terminals": [
            vars(means)
            | {"terminal": str(means.terminal), "bus": means.terminal.bus, "phase": means.terminal.phase}
            | {"meter": "PMU" if means.terminal.angles else "smart meter"}
            for means in terminals
        ],
        "doubts": recording.draft.doubts,
    }


def _write_draft(path: Path, recording: "Recording", means: list["Means"]) -> None:
    from streamid._core.saving import replacing
    from streamid._io.recordings.channel_map import channels_csv
    from streamid._io.recordings.draft import with_unit

    channels = list(map(with_unit, recording.draft.channels))
    if not channels:
        raise InputError(f"{path}: not written: there is no phasor of a phase or of the positive sequence")
    flipped = {m.terminal for m in means if m.current == "flipped" and m.terminal.angles}
    turned = [
        c._replace(scale=-c.scale) if c.quantity == "i" and c.terminal in flipped else c for c in channels
    ]
    with replacing(path) as file:
        file.write(channels_csv(turned))
    tell(
        f"Wrote a draft of the channel map to {path}"
        + ", with the flipped currents turned round" * bool(flipped)
        + "."
    )
