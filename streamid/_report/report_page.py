"""One HTML page that needs nothing else: no script, no font and no other file."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from xml.etree.ElementTree import tostring

from streamid._core.messages import Difference, Model
from streamid._core.wording import listed
from streamid._io.exporters.corrections.record_edits import ImpedanceEdit, corrections_of
from streamid._network.network import Network
from streamid._network.phase_wires import positive_sequence_ohm
from streamid._report.evidence_plots import DEVIATIONS_95, evidence_plot
from streamid._report.markup import Markup, tag
from streamid._report.report_map import feeder_figure, kind_of
from streamid._report.voltage_effects import Effect, Ranked, Ranking, is_switching, ranked

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def report_page(model: Model, records: Network, records_name: str) -> bytes:
    corrections = corrections_of(model, records)
    ranking = ranked(records, corrections) if corrections else Ranking([])
    title = f"What the meters say of the records of {model.grid}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", files(__package__).joinpath("report.css").read_text("utf-8")),
    )
    origin = f"Records: {records_name}. Model {model.id}, from {model.frames:,} frames{_up_to(model.time)}."
    body = tag(
        "body",
        tag("h1", title),
        tag("p", origin, class_="faint"),
        _verdict(model, records, ranking),
        feeder_figure(model, records, [entry.correction for entry in ranking.entries]),
        *(_corrections(records, ranking) if corrections else ()),
        *_limits(model, records),
    )
    text = tostring(tag("html", head, body, lang="en"), encoding="unicode", method="html")
    return f"<!DOCTYPE html>\n{text}\n".encode(errors="replace")


def _up_to(time_s: float) -> str:
    try:
        return f" up to {datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time_s):%Y-%m-%d %H:%M} UTC"
    except OverflowError:
        return ""


def _verdict(model: Model, records: Network, ranking: Ranking) -> Markup:
    if model.status != "ready":
        lead, rest = "The model is still learning, so no correction is given.", model.reason or ""
    elif count := len(ranking.entries):
        lead = f"The data differ from the records in {count} place{'s' * (count > 1)}."
        rest = (
            f"With all the corrections, {_in_words(ranking.together, records)}." if ranking.together else ""
        )
    else:
        lead = "The data show no significant difference from the records."
        rest = "That holds for what the meters can see."
    return tag("p", tag("strong", lead), f" {rest}", id="verdict", class_=model.status)


def _percent(effect: Effect) -> str:
    return f"{effect.percent:+.2f}\N{NO-BREAK SPACE}%".replace("-", "−")


def _in_words(effect: Effect, records: Network) -> str:
    bus, conductor = effect.node
    place = f"bus {bus}" + ("" if records.equivalent else f", phase {records.phase_name(conductor)}")
    supply = f"supply changes at {effect.resupplied} bus{'es' * (effect.resupplied > 1)}, and elsewhere "
    return (
        f"{supply * bool(effect.resupplied)}the voltage moves most at {place}: {_percent(effect)} of nominal"
    )


def _method(ranking: Ranking) -> str:
    if ranking.fault:
        return f"The records give no voltages, since {ranking.fault}. So the order is by the change in ohms."
    how = (
        "a first-order figure, from the records' power flow linearised once"
        if ranking.first_order
        else "the difference between the records' power flows with and without that correction"
    )
    switches = " The switches' states count as one change, and the other effects are with them as found."
    return f"Each effect is {how}, at the recorded loads and with the taps held." + switches * any(
        is_switching(entry.correction) for entry in ranking.entries
    )


def _corrections(records: Network, ranking: Ranking) -> Iterator[Markup]:
    yield tag("h2", "What is wrong" + ", by its effect on voltage" * (not ranking.fault))
    yield tag("p", _method(ranking), id="method", class_="faint")
    for rank, entry in enumerate(ranking.entries, 1):
        yield _card(rank, entry, records)


def _card(rank: int, entry: Ranked, records: Network) -> Markup:
    correction, effect = entry
    texts, found = [correction.summary], correction.evidence
    if is_switching(correction):
        texts.append(f"It is {correction.edits[0].remark}.")
    elif len(correction.edits) > 1 and not isinstance(found, Difference):
        texts.append(f"These move together: {listed(edit.recorded.name for edit in correction.edits)}.")
    if effect:
        texts.append(f"With the correction, {_in_words(effect, records)}.")
    if correction.obstacle:
        texts.append(f"Check this on site: {correction.obstacle}.")
    figure = "not ranked" if effect is None else "supply" if effect.resupplied else _percent(effect)
    lines = [edit for edit in correction.edits if isinstance(edit, ImpedanceEdit)]
    return tag(
        "article",
        tag(
            "header",
            tag("span", str(rank), class_="rank"),
            tag("h3", correction.title),
            tag("span", figure, class_="effect"),
        ),
        tag("div", *(tag("p", text) for text in texts), _line_table(lines) if lines else None),
        evidence_plot(found),
        id=f"c{rank}",
        class_=kind_of(correction),
    )


def _line_table(edits: list[ImpedanceEdit]) -> Markup:
    def interval(ohms: float, deviation: float | None) -> str:
        return f"{ohms:.4g}" + (f" ± {DEVIATIONS_95 * deviation:.2g}" if deviation else "")

    rows = [
        tag("tr", *(tag("th", name) for name in ("Line", "Conductor", "R recorded", "R", "X recorded", "X")))
    ]
    for edit in edits:
        was, now = positive_sequence_ohm(edit.recorded.switched(True)), edit.estimate
        cells = [edit.recorded.name or "–".join(edit.recorded.buses), edit.recorded.code or ""]
        cells += [f"{was.real:.4g}", interval(now.r_ohm, now.r_std_ohm)]
        cells += [f"{was.imag:.4g}", interval(now.x_ohm, now.x_std_ohm)]
        rows.append(tag("tr", *(tag("td", cell) for cell in cells)))
    count = f"{len(edits)} lines" if len(edits) > 1 else "line"
    return tag("details", tag("summary", f"The {count}, in ohms with 95 % intervals"), tag("table", *rows))


def _limits(model: Model, records: Network) -> Iterator[Markup]:
    swapped = (
        f"Device {labels.bus} has its phases mislabelled ("
        + ", ".join(f"{label} is on {real}" for label, real in labels.mapping.items() if label != real)
        + "). The fit allows for that, and the records need no change."
        for labels in model.phase_labels
        if not (labels.load or labels.device)
    )
    unseen = "A line that is not listed is either as recorded or not seen well enough by these meters."
    notes = [*model.notes, *swapped, *[unseen] * (model.status == "ready")]
    notes += (f"In reading the records: {note}." for note in records.notes)
    if notes:
        yield tag("h2", "What the data could not fix")
        yield tag("ul", *(tag("li", note) for note in notes), id="limits")
