"""What a user may set about one grid's engine. Nothing has to be set."""

from __future__ import annotations

from enum import StrEnum

from pydantic import BaseModel, ConfigDict, Field


class Method(StrEnum):
    """How the published admittance matrix is estimated."""

    LIKELIHOOD = "likelihood"
    RECORDS = "records"
    WCWF = "wcwf"
    IMPEDANCE = "impedance"
    LEAST_SQUARES = "least-squares"
    SPECTRAL_MAP = "spectral-map"
    LASSO = "lasso"
    EIV_MAP = "eiv-map"
    CONSTRAINED = "constrained"
    NONNEGATIVE = "nonnegative"
    CLIQUES = "cliques"
    PATOPA = "patopa"
    PATOPA_IDENTITY = "patopa-identity"
    STRUCTURED_TLS = "structured-tls"
    RECURSIVE_GROUPING = "recursive-grouping"


class Memory(StrEnum):
    """Which moments a model is fitted to."""

    WINDOW = "window"
    RECURSIVE = "recursive"


class Settings(BaseModel):
    """The settings of one grid's engine."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = Field(Method.LIKELIHOOD, description="How the admittance matrix is estimated.")
    refresh_s: float = Field(10.0, ge=0.5, le=600, description="Stream time between models.")
    memory: Memory = Field(Memory.WINDOW, description="Fit to the window, or to the moments that forget.")
    window_s: float | None = Field(
        None,
        ge=10,
        description="The data in the window, and the time constant of forgetting. "
        "Unset: a day, or 30 days where rows are a second or more apart.",
    )
    source: str | None = Field(None, description="The bus that feeds the grid. Unset: found from the data.")
    reduce_to: dict[str, tuple[str, ...]] = Field(
        default_factory=dict, description="Named sets of buses that each model is Kron-reduced to."
    )
    accuracy_class: float = Field(
        0.5, ge=0, le=5, description="Of the instrument transformers, in per cent; 0 trusts them as exact."
    )
    voltage_noise: float | None = Field(
        None, gt=0, lt=1, description="Noise per frame, as a share of the magnitude. Unset: estimated."
    )
    current_noise: float | None = Field(None, gt=0, lt=1, description="As `voltage_noise`, for currents.")
    false_alarms_per_year: float = Field(
        0.1, gt=0, le=1e4, description="The false topology alarms that are tolerated, per grid."
    )
    switch_reports: bool = Field(
        False, description="Hold the alarms against switch states that the control room reports or plans."
    )
    report_grace_s: float = Field(
        30.0, ge=1, le=3600, description="How far apart an operation and its report may be."
    )
    line_threshold: float = Field(
        0.05,
        ge=0,
        lt=1,
        description="For methods that estimate every entry: the share of a bus's strongest entry "
        "from which another counts as a line.",
    )
    shunts: bool = Field(False, description="For `constrained`: let the rows of Y have any sum.")
    lasso_strength: float = Field(1.0, ge=0, le=1e6, description="For `lasso`: a factor on its penalty.")
    prior_deviation_s: float | None = Field(
        None, gt=0, description="For the MAP methods: the prior's width per entry of Y. Unset: from the data."
    )
    grouping_tolerance_ohm: float | None = Field(
        None,
        gt=0,
        description="For `recursive-grouping`: the shortest line to a junction. Unset: from the data.",
    )
    hidden_loads: int | None = Field(
        None, ge=0, description="For the error bound of `recursive-grouping`: the loads without a meter."
    )
    hidden_correlation: float | None = Field(
        None, ge=-1, le=1, description="For that bound: between a load with a meter and one without."
    )
    metered_correlation: float | None = Field(
        None, ge=-1, le=1, description="For that bound: between two loads with a meter. Unset: measured."
    )
