"""A comparison as a table, with what each method has to say below it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streamid._cli.comparison.scores import Comparison, Entry


def rounded(value: float | None, factor: float = 1) -> str:
    """To two digits, with an exponent only where the zeros would be hard to count.

    >>> rounded(0.01234, 100), rounded(768.0), rounded(3.2e-9), rounded(None)
    ('1.2', '770', '3e-09', '-')
    """
    if value is None:
        return "-"
    value *= factor
    if value and not 1e-4 <= value < 1e6:
        return f"{value:.0e}"
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def _columns(entry: Entry, with_truth: bool) -> dict[str, str]:
    columns = {"Time (s)": rounded(entry.time_s), "Unexplained (%)": rounded(entry.unexplained, 100)}
    if with_truth:
        columns |= {"Error (%)": rounded(entry.error, 100), "Jaccard": f"{entry.jaccard:.2f}"}
    return columns | {"Lines": str(entry.lines), "Junctions": str(entry.hidden)}


def _table(entries: list[Entry], with_truth: bool) -> list[str]:
    width = max(len(entry.method) for entry in entries)
    rows = [_columns(entry, with_truth) for entry in entries]
    return [
        f"{'Method':{width}}  " + "  ".join(rows[0]),
        *(
            f"{entry.method:{width}}  " + "  ".join(cell.rjust(len(title)) for title, cell in row.items())
            for entry, row in zip(entries, rows, strict=True)
        ),
    ]


def _section(title: str, remarks: Iterable[tuple[str, str]]) -> list[str]:
    """Each remark once, after all the methods that make it."""
    methods: dict[str, list[str]] = {}
    for method, text in remarks:
        methods.setdefault(text, []).append(method)
    lines = [f"  {', '.join(names)}: {text}" for text, names in methods.items()]
    return ["", title, *lines] if lines else []


def describe_comparison(comparison: Comparison) -> list[str]:
    entries, truth = comparison.methods, comparison.truth
    against = f"against {truth}" if truth else "without a truth (--truth adds the errors)"
    text = [f"Frames: {comparison.frames:,}; terminals: {len(comparison.terminals)}; {against}"]
    if ran := [entry for entry in entries if entry.reason is None]:
        text += [
            "",
            *_table(ran, bool(truth)),
            "",
            "Unexplained: the share of the voltage drops' movement that the estimate misses, noise included.",
            "The time of likelihood, the default, includes gathering the moments that the others start from.",
        ]
    return [
        *text,
        *_section("No estimate", ((entry.method, entry.reason) for entry in entries if entry.reason)),
        *_section("Notes", ((entry.method, note) for entry in entries for note in entry.notes)),
    ]
