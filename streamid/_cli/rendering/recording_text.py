"""The report of `inspect` as an engineer reads it."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

from streamid._cli.rendering.model_text import count, in_sections, table, utc

_UNPLACED = (
    "A PMU with positive power may read a line's flow, a generator, or a load with its current flipped.",
    "Give --reference and --meters to say which current each device reads.",
)


def describe_recording(report: dict[str, Any], *, has_places: bool) -> list[str]:
    """`has_places` if a meters file says which current each device reads."""
    terminals, step_s = report["terminals"], report["step_s"]
    formats = Counter(file["format"] for file in report["files"])
    phases: dict[tuple[str, str], str] = {}
    for each in terminals:
        device = each["meter"], each["bus"]
        phases[device] = phases.get(device, "") + each["phase"]
    devices = Counter((meter, own) for (meter, _), own in phases.items())
    volts = max((each["v_mag"] for each in terminals if each["v_mag"]), default=0)
    facts = {
        "Files": "; ".join(f"{form} ({count(number, 'file')})" for form, number in formats.items()),
        "Time": f"{utc(report['first_time'])} to {utc(report['last_time'])}",
        "Rows": f"{report['rows']:,}",
        "Rate": step_s and (f"{1 / step_s:.4g} frames/s" if step_s <= 1 else f"a row every {step_s:.4g} s"),
        "Gaps": f"{report['gaps']:,}",
        "Devices": ", ".join(
            f"{count(number, meter)} " + (f"on {own}" if own else "as a single-phase equivalent")
            for (meter, own), number in devices.items()
        ),
        "Source": report["source"] and f"bus {report['source']}, where the most power passes",
        "Voltage": volts
        and f"{volts:.5g} V to neutral, so {math.sqrt(3) * volts:.5g} V between phases "
        "(if the files hold the latter, give --voltage line)",
    }
    rows = [
        [
            each["terminal"],
            _figure(each["v_mag"]),
            _figure(each["i_mag"]),
            _figure(each["p_w"], 1e-3),
            f"{100 * each['missing_share']:.3g} %" if each["missing_share"] else "",
            _current(each, has_places),
        ]
        for each in terminals
    ]
    in_doubt = not has_places and any(
        each["meter"] == "PMU" and each["bus"] != report["source"] and (each["p_w"] or 0) > 0
        for each in terminals
    )
    sections = {
        "Means (power is positive into the network, or into the line that is metered)": [
            *table(rows, ["Terminal", "V (V)", "I (A)", "P (kW)", "Missing", "Current"]),
            *_UNPLACED * in_doubt,
        ],
        "Longest gaps": [
            f"{gap['length_s']:,.3f} s after {utc(gap['after'])}" for gap in report["longest_gaps"]
        ],
        "To check in the channel map": [f"{doubt[0].upper()}{doubt[1:]}." for doubt in report["doubts"]],
    }
    return [*table([[label, fact] for label, fact in facts.items() if fact]), *in_sections(sections)]


def _current(terminal: dict[str, Any], has_places: bool) -> str:
    if terminal["current"] is None:
        return "absent" if terminal["i_mag"] is None else ""
    return str(terminal["current"]) + ", if it is an injection" * (
        terminal["meter"] == "PMU" and not has_places
    )


def _figure(value: float | None, factor: float = 1.0) -> str:
    return "" if value is None else f"{factor * value:z.5g}"
