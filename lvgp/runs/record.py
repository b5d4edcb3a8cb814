"""The record of a run: its figures, assumptions, options and versions."""

from typing import NotRequired, TypedDict

from lvgp.untyped import JsonObject, Keywords

HEADLINE_FIGURES = (
    *("date", "quotes_used", "inside_spread", "price_rmse", "implied_vol_rmse"),
    *("max_rhat", "min_ess_bulk", "converged", "seconds", "pareto_k", "poor_expiries"),
)


class Record(TypedDict):
    """The record of a run, which is stored as JSON. The manual's page on results describes it.

    A key is optional only if some fits have no use for it.
    """

    source: str
    date: str | None
    stamp: str | None
    calendar: str
    zone: str
    settlement: str
    underlying: str
    spot: float
    exercise: str
    quotes_read: int
    quotes_used: int
    expiries: int
    inside_spread: float | None
    price_rmse: float
    implied_vol_rmse: float
    poor_expiries: int | None
    mesh_error: float
    clock: dict[str, float]
    events: list[JsonObject]
    events_unused: list[str]
    forward_steps: list[dict[str, float]]
    maturity_effect: NotRequired[dict[str, float]]
    exercise_share: NotRequired[float]
    dividend_form: NotRequired[str]
    error_correlation: float
    error_rounding: NotRequired[float]
    log_evidence: float
    log_best_fit_likelihood: float
    log_occam_surface: float
    log_occam_hyperparameters: float
    max_rhat: float | None
    min_ess_bulk: float | None
    converged: bool | None
    stopped: str | None
    warmup: int | None
    scheme: NotRequired[str | None]
    nested_rhat: bool
    pareto_k: float | None
    held: list[str]
    chains: int
    draws: int
    assumed: list[str]
    dropped: dict[str, int]
    left_out: dict[str, int]
    ranges: dict[str, list[float]]
    reading: JsonObject
    model: JsonObject
    sampling: JsonObject
    quotes_digest: str
    fingerprint: str
    versions: dict[str, str]
    seconds: float
    series: NotRequired[JsonObject]


def headline(record: Keywords) -> JsonObject:
    """Return the figures that stand for a fit in a batch's summary or a series' index."""
    return {name: record[name] for name in HEADLINE_FIGURES}
