"""A comparison as a chart. matplotlib is an extra, so it is imported only here and only when asked for."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from streamid._cli.comparison.score_table import rounded
from streamid._cli.comparison.scores import Comparison
from streamid._core.errors import SettingsError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_DEFAULT_COLOUR, _OTHER_COLOUR = "#c2410c", "#1d4e89"
# Where an exact zero is drawn on a logarithmic axis.
_SMALLEST = 1e-15


def check_plot(path: Path) -> None:
    """Refuses a chart that could not be saved."""
    if path.suffix.lower() not in _FORMATS:
        raise SettingsError(f"--plot: {path}: the name must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise SettingsError(f"--plot: {path}: there is no folder {path.parent}")
    try:
        import_module("matplotlib")
    except ImportError:
        raise SettingsError(
            "--plot needs matplotlib, which comes with streamid's extra `plot`: pip install matplotlib"
        ) from None


def _panel(axes: Axes, title: str, values: list[float | None], logarithmic: bool) -> None:
    """A dot per method, the default in the first row. A bar's length would mean nothing on these axes."""
    for row, value in enumerate(values):
        if value is not None:
            place = max(value, _SMALLEST), row
            axes.plot(*place, "o", color=_OTHER_COLOUR if row else _DEFAULT_COLOUR)
            label = rounded(value) if logarithmic else f"{value:.2f}"
            axes.annotate(label, place, (6, 0), textcoords="offset points", va="center", fontsize=8)
    if logarithmic:
        drawn = [max(value, _SMALLEST) for value in values if value is not None] or [1.0]
        room = max(max(drawn) / min(drawn), 100)
        axes.set(xscale="log", xlim=(min(drawn) / room**0.2, max(drawn) * room**0.35))
        axes.minorticks_off()
    else:
        axes.set(xlim=(-0.05, 1.25), xticks=(0, 0.5, 1))
    axes.set_title(title, fontsize=10)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def _per_cent(share: float | None) -> float | None:
    return None if share is None else 100 * share


def save_plot(comparison: Comparison, path: Path) -> None:
    # A figure of its own, and not pyplot's, needs no display.
    from matplotlib.figure import Figure

    entries = comparison.methods
    panels = [
        ("Voltage drops unexplained (%)", [_per_cent(entry.unexplained) for entry in entries], True),
        ("Processor time (s)", [entry.time_s for entry in entries], True),
    ]
    if comparison.truth:
        panels[:0] = [
            ("Error of Y (%)", [_per_cent(entry.error) for entry in entries], True),
            ("Jaccard index of the lines", [entry.jaccard for entry in entries], False),
        ]
    figure = Figure((2 + 2.5 * len(panels), 1.2 + 0.3 * len(entries)), dpi=130, layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, panel in zip(row, panels, strict=True):
        _panel(axes, *panel)
    row[0].set_yticks(range(len(entries)), [e.method + " (no estimate)" * bool(e.reason) for e in entries])
    row[0].set_ylim(len(entries) - 0.5, -0.5)
    figure.suptitle(f"{comparison.frames:,} frames of {len(comparison.terminals)} terminals")
    figure.savefig(path)
