"""The evidence for one correction, as a small plot."""

from __future__ import annotations

from collections.abc import Iterator

from streamid._core.messages import Difference, PhaseLabels
from streamid._io.exporters.corrections.record_edits import Evidence
from streamid._report.markup import Markup, drawing, tag

DEVIATIONS_95 = 1.96

_WIDTH, _LEFT, _RIGHT = 420, 62, 350
_INTERVAL_ROW, _BAR_ROW = 58, 24


def evidence_plot(evidence: Evidence) -> Markup | None:
    if isinstance(evidence, PhaseLabels) and evidence.residual_v:
        caption = "RMS misfit of the meter's voltage steps to those of each phase. Shorter fits better."
        plot = drawing(_WIDTH, _BAR_ROW * len(evidence.residual_v), caption, *_bars(evidence), kind="plot")
        return tag("figure", plot, tag("figcaption", caption))
    if isinstance(evidence, Difference):
        parts = (
            ("R", evidence.recorded_r_ohm, evidence.r_ohm, evidence.r_std_ohm),
            ("X", evidence.recorded_x_ohm, evidence.x_ohm, evidence.x_std_ohm),
        )
        known = [
            (name, was, now, std or 0.0)
            for name, was, now, std in parts
            if was is not None and now is not None
        ]
        if rows := [_interval(_INTERVAL_ROW * k, *part) for k, part in enumerate(known)]:
            caption = "The record (◇) and the estimate (●) with its 95 % interval, in positive sequence."
            plot = drawing(_WIDTH, _INTERVAL_ROW * len(rows), caption, *rows, kind="plot")
            return tag("figure", plot, tag("figcaption", caption))
    return None


def _interval(top: float, name: str, recorded: float, estimate: float, deviation: float) -> Markup:
    """The axis starts at zero, so that a small change looks small."""
    half, y = DEVIATIONS_95 * deviation, top + _INTERVAL_ROW / 2
    low, high = min(0, recorded, estimate - half), max(0, recorded, estimate + half)

    def at(ohms: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (ohms - low) / (high - low or 1)

    change = f"{estimate / recorded - 1:+.0%}".replace("%", " %").replace("-", "−") if recorded else ""
    return tag(
        "g",
        tag("text", name, x=4, y=y + 4, class_="name"),
        tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="axis"),
        tag("line", x1=at(0), x2=at(0), y1=y - 4, y2=y + 4, class_="axis"),
        tag("text", "0", x=at(0), y=y - 8, class_="middle faint"),
        tag("line", x1=at(estimate - half), x2=at(estimate + half), y1=y, y2=y, class_="interval"),
        tag("path", d=f"M{at(recorded):.1f} {y - 6:g}l6 6-6 6-6-6z", class_="record"),
        tag("circle", cx=at(estimate), cy=y, r=4, class_="estimate"),
        tag("text", f"{recorded:.4g} Ω", x=at(recorded), y=y - 11, class_="middle faint"),
        tag("text", f"{estimate:.4g} ± {half:.2g} Ω", x=at(estimate), y=y + 20, class_="middle"),
        tag("text", change, x=_WIDTH - 2, y=y + 4, class_="end name"),
    )


def _bars(labels: PhaseLabels) -> Iterator[Markup]:
    per_volt = (_RIGHT - _LEFT - 60) / (max(labels.residual_v.values()) or 1)
    for k, (phase, volts) in enumerate(sorted(labels.residual_v.items())):
        role = "found" if phase in labels.mapping.values() else "recorded" if phase in labels.mapping else ""
        y, length = _BAR_ROW * k, max(volts * per_volt, 1)
        yield tag(
            "g",
            tag("text", f"Phase {phase}", x=4, y=y + 16, class_="name"),
            tag("rect", x=_LEFT, y=y + 5, width=length, height=14, class_=f"bar {role}"),
            tag("text", f"{volts:.3g} V" + f", {role}" * bool(role), x=_LEFT + length + 6, y=y + 16),
        )
