"""Frees the large intermediate results that a model at rest does not need."""

from __future__ import annotations

from streamid._estimation.records.corrected_model import CorrectedModel


def drop_scratch(model: CorrectedModel) -> None:
    """Each is a cached property that comes back to the last bit, in a few milliseconds in all.

    They are half of a grid's memory.
    """
    at, known = model.at, vars(model)
    for owner, names in (
        (at, ["term_outputs", "per_unknown"]),
        (known.get("mean"), ["slopes", "of_loads"]),
        (known.get("step_model"), ["scaled"]),
        (model.evidence, ["posterior"]),
    ):
        for name in names if owner is not None else ():
            vars(owner).pop(name, None)
