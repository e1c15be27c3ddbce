"""A tree's impedances and error bars, given that no line can have a negative resistance or reactance.

Where phases go separate ways, the data fix only the sum of a trunk and each lateral. That none of them is
negative still bounds each, and moving them together keeps the sums.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.radial.grouping import Grouping
from streamid._estimation.radial.transposition import entries_of, sequences_of
from streamid._estimation.radial.truncated_gaussian import given_positive
from streamid._estimation.readiness import RESOLVED_DEVIATIONS, hides_reactances


class PassiveLines(NamedTuple):
    """In ohms at the source's level. The deviations are of the resistances, and then of the reactances."""

    matrices: Complexes  # (lines, width, width)
    deviations: Reals  # (2, lines), of the positive sequence
    entry_deviations: Reals  # (2, lines, width, width)


def passive_lines(grouping: Grouping) -> PassiveLines:
    wiring, (fitted, covariance) = grouping.wiring, grouping.posterior

    def rows(factors: Reals) -> Reals:
        """(2, figures, amounts): the real and the imaginary part of figures (lines, ..., terms)."""
        (line, term), factors = (
            wiring.has_term.nonzero(),
            factors.reshape(len(factors), -1, len(wiring.basis)),
        )
        spread, amount = np.zeros((2, *factors.shape[:2], 2 * len(line))), 2 * np.arange(len(line))
        spread[0, line, :, amount] = spread[1, line, :, amount + 1] = factors[line, :, term]
        return spread.reshape(2, -1, 2 * len(line))

    def variance(figures: Reals, of_amounts: Reals) -> Reals:
        return np.asarray(np.abs(((figures @ of_amounts) * figures).sum(axis=-1)))

    positive, zero = map(rows, sequences_of(wiring))
    zero = zero[:, wiring.phases.sum(axis=1) > 1]
    # A reactance that nothing bounds from above would be drawn to the width of its prior.
    parts = 1 if hides_reactances(grouping.evidence.regression) else 2
    bounded = np.vstack([*positive[:parts], *zero[:parts]])
    # A line that is clearly negative is a fault of the model, which must show and not spread to the others.
    score = bounded @ fitted / np.sqrt(variance(bounded, covariance))
    amounts, narrowed = given_positive(fitted, covariance, bounded[score > -RESOLVED_DEVIATIONS])
    matrices = wiring.matrices(wiring.padded(amounts[::2] + 1j * amounts[1::2]))
    # Bounds that contradict each other would leave no spread, so the shift that they cause counts too.
    error = narrowed + np.outer(amounts - fitted, amounts - fitted)
    deviations, entries = (np.sqrt(variance(each, error)) for each in (positive, rows(entries_of(wiring))))
    return PassiveLines(matrices, deviations, entries.reshape(2, *matrices.shape))
