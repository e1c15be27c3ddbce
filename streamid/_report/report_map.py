"""The feeder's map, laid out as on the live page, with each correction marked by its rank."""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Sequence

import numpy as np

from streamid._core.messages import Difference, Model, PhaseLabels
from streamid._io.exporters.corrections.record_edits import Correction
from streamid._network.network import Network
from streamid._report.markup import Markup, drawing, tag
from streamid._service.http.page.feeder_map import FeederMap

_WIDTH, _MOST_HEIGHT, _MARGIN = 1000, 680, 44
# More would hide the map.
_MOST_BUS_NAMES, _MOST_RANKS = 40, 30
_RANK_RADIUS = 11


def kind_of(correction: Correction) -> str:
    """Its class in the style sheet."""
    if isinstance(correction.evidence, Difference):
        return "impedance" if correction.evidence.kind == "impedance" else "state"
    return "phase" if isinstance(correction.evidence, PhaseLabels) else "stray"


def feeder_figure(model: Model, records: Network, corrections: list[Correction]) -> Markup:
    feeder = FeederMap(records, ())
    at, height = _fitted({name: complex(x, y) for name, x, y, *_ in feeder.document["buses"]})
    wires = {
        closed: [b.ends for b in feeder.branches if b.element.in_service == closed]
        for closed in (True, False)
    }
    parts = [_wires(at, wires[True], class_="wire"), _wires(at, wires[False], class_="wire open")]
    anchors = []
    for rank, correction in enumerate(corrections, 1):
        ends: list[tuple[str, ...]] = [
            edit.recorded.buses for edit in correction.edits if len(edit.recorded.buses) == 2
        ]
        places = [at[bus] for bus in correction.buses if bus in at]
        if isinstance(correction.evidence, Difference):
            ends = ends or [correction.buses] * (len(places) == 2)
            places = [(at[a] + at[b]) / 2 for a, b in ends[len(ends) // 2 :]]
        if ends:
            parts.append(_wires(at, ends, class_=f"wrong {kind_of(correction)}", data_rank=str(rank)))
        anchors += [(rank, correction, place) for place in places[:1]]
    for bus in dict.fromkeys(meter.bus for meter in model.meters if meter.bus in at):
        x, y = at[bus].real - 3, at[bus].imag - 3
        parts.append(
            tag("rect", tag("title", f"Meter at bus {bus}"), x=x, y=y, width=6, height=6, class_="meter")
        )
    if (source := feeder.document["source"]) is not None:
        place = at[records.buses[source].name]
        parts.append(
            tag("circle", tag("title", "Source"), cx=place.real, cy=place.imag, r=8, class_="source")
        )
    if len(at) <= _MOST_BUS_NAMES:
        named = {(round(one.real / 20), round(one.imag / 20)): bus for bus, one in reversed(at.items())}
        parts += (
            tag("text", bus, x=at[bus].real + 7, y=at[bus].imag + 16, class_="faint")
            for bus in named.values()
        )
    parts += _markers(anchors, list(at.values()))
    legend = (
        "○ source, ■ meter; a dashed line is open in the records. "
        + "Numbers are the ranks below. " * bool(corrections)
        + "The records give no coordinates, so this is a schematic." * feeder.document["schematic"]
    )
    plot = drawing(_WIDTH, height, "The feeder's map", *parts, kind="map")
    plot.set("role", "group")  # an image's links would be hidden from a screen reader
    return tag("figure", plot, tag("figcaption", legend))


def _fitted(at: dict[str, complex]) -> tuple[dict[str, complex], float]:
    """The places within the drawing, and its height."""
    points = np.array(list(at.values()))
    width, height = float(np.ptp(points.real)), float(np.ptp(points.imag))
    scale = 1 / (max(width / (_WIDTH - 2 * _MARGIN), height / (_MOST_HEIGHT - 2 * _MARGIN)) or 1)
    corner = complex(points.real.min(), points.imag.min())
    offset = complex((_WIDTH - scale * width) / 2, _MARGIN)
    return {bus: offset + scale * (one - corner) for bus, one in at.items()}, round(
        scale * height + 2 * _MARGIN
    )


def _wires(at: dict[str, complex], pairs: Sequence[tuple[str, ...]], **attributes: str) -> Markup:
    steps = (f"M{at[a].real:.1f} {at[a].imag:.1f}L{at[b].real:.1f} {at[b].imag:.1f}" for a, b in pairs)
    return tag("path", d="".join(steps), **attributes)


def _markers(anchors: list[tuple[int, Correction, complex]], buses: list[complex]) -> Iterator[Markup]:
    """A number stands beside its place, on the side that is furthest from other marks."""
    taken = [place for _, _, place in anchors[:_MOST_RANKS]]
    if len(buses) <= _MOST_BUS_NAMES:
        taken += [bus + offset for bus in buses for offset in (0, 14 + 12j, 40 + 12j)]  # and their names
    for rank, correction, place in anchors:
        parts = [
            tag("title", f"{rank}. {correction.title}"),
            tag("circle", cx=place.real, cy=place.imag, r=4),
        ]
        if rank <= _MOST_RANKS:
            around = (place + cmath.rect(2.4 * _RANK_RADIUS, (k - 2) * cmath.pi / 4) for k in range(8))
            spot = max(around, key=lambda one: round(min(abs(one - other) for other in taken)))
            taken.append(spot)
            parts += [
                tag("line", x1=place.real, y1=place.imag, x2=spot.real, y2=spot.imag),
                tag("circle", cx=spot.real, cy=spot.imag, r=_RANK_RADIUS),
                tag("text", str(rank), x=spot.real, y=spot.imag + 4),
            ]
        yield tag("a", *parts, href=f"#c{rank}", class_=f"marker {kind_of(correction)}")
