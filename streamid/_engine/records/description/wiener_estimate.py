"""The Wiener filter's estimate, where the meters allow one."""

from __future__ import annotations

import numpy as np

from streamid._core.messages import Wcwf
from streamid._engine.reporting.model_parts import wcwf_fields
from streamid._estimation.records.learner import Learned
from streamid._estimation.wiener_filter import laplacian_filter


def wiener_estimate(learned: Learned) -> Wcwf:
    """It needs a PMU on every current that enters the network, and lines alone between them."""
    model, stretch = learned.model, learned.stretch
    at, channels = model.at, model.at.channels
    if at.has_unmetered_load:
        return Wcwf()
    size, backbone = channels.size, at.corrections.backbone
    between = [k for k in backbone.transformers if k not in backbone.upstream]
    at_loads = np.isin(np.arange(size), channels.leg_terminal)
    heads = {channels.hookups[k].meter for k in np.flatnonzero(~at_loads)}
    if between or len(heads) != 1 or not at.used.all() or stretch.steps < 2 * size:
        return Wcwf()
    (head,) = heads
    if (
        not channels.has_angles.all()
        or not at_loads.any()
        or head.bus in {channels.hookups[k].meter.bus for k in np.flatnonzero(at_loads)}
    ):
        return Wcwf()
    parts = stretch.scatter
    scatter = parts[::2, ::2] + parts[1::2, 1::2] + 1j * (parts[1::2, ::2] - parts[::2, 1::2])
    deviation = np.sqrt(model.variances.noise_shares) * model.variances.full_scale
    phase = np.array([hookup.conductors[0] for hookup in channels.hookups])
    return wcwf_fields(laplacian_filter(scatter, deviation, phase), np.arange(size))
