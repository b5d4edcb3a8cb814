"""Reasons not to rely on a run, or on the answers at some of its maturities and strikes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    FitWarning,
    ReadingWarning,
    require_choice,
)
from lvgp.inference.laplace.importance import POOR_PARETO_K
from lvgp.inference.mcmc.thresholds import MAX_NESTED_RHAT, MAX_RHAT, MIN_ESS
from lvgp.market.leftovers import foreign_maturities
from lvgp.market.reasons import Reason, dropped_for
from lvgp.market.timing import expiry_names
from lvgp.notes import Note, WarningNote
from lvgp.options.queries import SMILE_DYNAMICS
from lvgp.untyped import Keywords

_LARGE_MESH_ERROR = 0.005  # In implied vol: half a point.
_FAR_MISS = 2.0  # In half-spreads, or without a spread in vol points. The noise is never over two.
_GROSS_MISS = 3.0  # A quote that is missed by this much is named when it is asked for.
_FAR_SHARE = 0.1  # An expiry is poorly fitted if this share of its quotes is missed by far,
_OUTSIDE_SHARE = 0.5  # or if this share is missed at all,
_FEWEST_OUTSIDE = 4  # and they are at least this many.
_HALF_A_DAY = 0.5 / 365
_EARLY = 0.5  # A maturity under this share of the first expiry is extrapolated.
_LATE = 1.05  # So is one over this share of the last.
_NAMED = 6  # The most expiries or lines that a message lists.


class Caution(NamedTuple):
    """A reason not to rely on a whole run, with the class of warning that it gives."""

    kind: type[Warning]
    text: str


class Doubt(NamedTuple):
    """A reason that concerns some of the points that were asked for."""

    places: NDArray  # True for each such point.
    text: str  # It follows the names of the points, and a colon.


def listed(names: Sequence[object]) -> str:
    """Join the first few names, and say how many more there are."""
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(map(str, names[:_NAMED])) + more


def poor_expiries(fitted: pd.DataFrame) -> NDArray:
    """Return the maturities at which the fit misses the quotes by more than noise could."""
    miss = fitted["miss"].abs().fillna(np.inf)
    maturity = fitted["maturity"]
    count = miss.groupby(maturity).size()
    far, outside = ((miss > limit).groupby(maturity).sum() for limit in (_FAR_MISS, 1))
    # One bad quote among others is an outlier, which the noise does explain.
    is_poor = far >= np.maximum(_FAR_SHARE * count, np.minimum(count, 2))
    is_poor |= outside >= np.maximum(_OUTSIDE_SHARE * count, _FEWEST_OUTSIDE)
    return count.index[is_poor].to_numpy()


def fit_cautions(record: Keywords, fitted: pd.DataFrame, stamp: pd.Timestamp) -> list[Caution]:
    """Return what the fit itself found: chains that disagree, a poor approximation, or misfit."""
    found = [
        Caution(ConvergenceWarning, _convergence(record)),
        Caution(ApproximationWarning, _approximation(record)),
        Caution(FitWarning, _misfit(fitted, stamp)),
    ]
    if unused := record["events_unused"]:
        text = (
            f"The events {', '.join(unused)} have passed or follow the last expiry, so no quote "
            "gives their size, and they are left out."
        )
        found.append(Caution(FitWarning, text))
    if record["mesh_error"] > _LARGE_MESH_ERROR:
        text = (
            f"A mesh twice as fine moves an implied vol by {record['mesh_error']:.2%}; raise "
            "--mesh-nodes and --mesh-steps."
        )
        found.append(Caution(FitWarning, text))
    return [caution for caution in found if caution.text]


def reading_cautions(record: Keywords) -> list[Caution]:
    """Return the warnings that reading the run's quotes gave."""
    notes = map(Note.from_stored, record["assumed"])
    return [Caution(ReadingWarning, note.text) for note in notes if isinstance(note, WarningNote)]


def _misfit(fitted: pd.DataFrame, stamp: pd.Timestamp) -> str:
    """Return a sentence on the expiries where the fit failed, or an empty one."""
    if not len(poor := poor_expiries(fitted)):
        return ""
    miss = fitted["miss"][fitted["maturity"].isin(poor)].abs().fillna(np.inf)
    return (
        f"The fit failed at {listed(expiry_names(stamp, poor))}: {(miss > 1).sum():,} of those "
        f"{len(miss):,} quotes are out of reach, which their noise cannot explain. Do not rely on "
        "prices or bands there. The usual causes are stale quotes, a wrong forward or style of "
        "exercise, and options on futures without --futures."
    )


def _convergence(record: Keywords) -> str:
    """Return a sentence on chains that have not converged, or an empty one."""
    if record["converged"] is not False:
        return ""
    rhat, ess = (record[name] or float("nan") for name in ("max_rhat", "min_ess_bulk"))
    fix = "Raise --max-draws." if record["stopped"] == "budget" else "Raise or leave out --draws."
    if record["stopped"] == "stalled":
        fix = (
            "They were stopped, as they would need far more than --max-draws. Stale far quotes and "
            "unquoted wings are the usual causes."
        )
    if record["sampling"]["sampler"] == "gibbs":
        fix = "The gibbs sampler mixes slowly on tight quotes; use --sampler transport."
    name, most = ("nested R-hat", MAX_NESTED_RHAT) if record["nested_rhat"] else ("R-hat", MAX_RHAT)
    return (
        f"The chains have not converged: {name} is {rhat:.3f} (at most {most}) and bulk ESS "
        f"{ess:.0f} (at least {MIN_ESS}), so do not rely on the bands. {fix}"
    )


def _approximation(record: Keywords) -> str:
    """Return a sentence on a poor Laplace approximation, or an empty one."""
    if (pareto_k := record["pareto_k"]) is None or pareto_k <= POOR_PARETO_K:
        return ""
    return (
        f"The Laplace approximation is poor here: Pareto k of its importance weights is "
        f"{pareto_k:.2f} (at most {POOR_PARETO_K}), so the posterior reaches where its draws "
        "seldom do. Check the bands with --method mcmc, above all in the wings."
    )


def series_cautions(fits: Sequence[Keywords]) -> dict[type[Warning], str]:
    """Name the dates whose headline figures put their bands in doubt."""
    found: dict[type[Warning], str] = {}
    if late := [fit["date"] for fit in fits if fit["converged"] is False]:
        found[ConvergenceWarning] = f"The chains have not converged on {', '.join(late)}."
    if poor := [fit["date"] for fit in fits if (fit["pareto_k"] or 0) > POOR_PARETO_K]:
        found[ApproximationWarning] = (
            f"The Laplace approximation is poor on {', '.join(poor)}: Pareto k is above "
            f"{POOR_PARETO_K}. Check those bands with --method mcmc."
        )
    if failed := [fit["date"] for fit in fits if fit["poor_expiries"]]:
        found[FitWarning] = (
            f"The fit failed at some expiries on {', '.join(failed)}. Each date's run names them."
        )
    return found


def doubts(
    fitted: pd.DataFrame,
    dropped: pd.DataFrame,
    stamp: pd.Timestamp,
    points: pd.DataFrame,
    method: str,
) -> list[Doubt]:
    """Return where the fit is poor or blind among `points`.

    They have a `maturity`, and may have a `strike`, a `type`, and a `start` from which the answer
    depends on the path. The strike is any level on which it depends.
    """
    points = points.reindex(columns=["maturity", "strike", "type", "start"])
    found = [
        *_poor(fitted, stamp, points),
        *_unquoted_times(fitted, dropped, stamp, points),
        _unquoted_strikes(fitted, points, method),
    ]
    return [doubt for doubt in found if doubt.places.any()]


def _poor(fitted: pd.DataFrame, stamp: pd.Timestamp, points: pd.DataFrame) -> Iterator[Doubt]:
    """Yield the doubts about points that rest on a failed expiry, or on a missed quote."""
    poor = poor_expiries(fitted)
    rests_on = _rests_on(np.unique(fitted["maturity"]), poor, points)
    names = listed(expiry_names(stamp, poor[rests_on.any(axis=0)]))
    is_poor = rests_on.sum(axis=1) > 0
    yield Doubt(is_poor, f"the answer rests on {names}, where the fit failed.")
    matches = _quoted(fitted[fitted["miss"].abs() > _GROSS_MISS], points)
    if len(matches):
        places = np.isin(np.arange(len(points)), matches.index) & ~is_poor
        yield Doubt(places, f"the fit missed this quote by far.{_example(matches, stamp)}")


def _rests_on(expiries: NDArray, some: NDArray, points: pd.DataFrame) -> NDArray:
    """Return whether each point reaches between the `expiries` on either side of each of `some`."""
    edges = np.r_[0.0, expiries, np.inf]
    places = np.searchsorted(expiries, some)
    before = edges[places]
    after = edges[places + 2]
    end = points["maturity"].to_numpy(float)[:, None]
    start = points["start"].fillna(points["maturity"]).to_numpy(float)[:, None]
    return (end > before * (1 + 1e-6)) & (start < after * (1 - 1e-6))


def _unquoted_times(
    fitted: pd.DataFrame, dropped: pd.DataFrame, stamp: pd.Timestamp, points: pd.DataFrame
) -> Iterator[Doubt]:
    """Yield the doubts about maturities at which the fit saw no quote."""
    t = points["maturity"].to_numpy(float)
    expiries = np.unique(fitted["maturity"])
    first, last = (expiry_names(stamp, [end])[0] for end in expiries[[0, -1]])
    short = dropped[dropped_for(dropped, Reason.TOO_SHORT)]
    was_quoted = (t < short["maturity"].max() + _HALF_A_DAY) & (t < expiries[0])
    yield Doubt(
        was_quoted,
        "the file's quotes were dropped as too short, so the answer is extrapolated. "
        f"Fit with --min-days 0 to use those quotes.{_example(_quoted(short, points), stamp)}",
    )
    yield Doubt(
        (t < _EARLY * expiries[0]) & ~was_quoted,
        f"the first expiry, {first}, is much later, so the answer is extrapolated.",
    )
    yield Doubt(
        t > _LATE * expiries[-1],
        f"this is past the last expiry, {last}, where no quote gives the vol or the forward.",
    )
    foreign = foreign_maturities(dropped)
    is_at = np.abs(t[:, None] - foreign) < _HALF_A_DAY
    yield Doubt(
        is_at.sum(axis=1) > 0,
        f"the quotes for {listed(expiry_names(stamp, foreign[is_at.any(axis=0)]))} were dropped "
        "as stale, so the answer comes from the other expiries.",
    )


def quoted_range(fitted: pd.DataFrame, maturity: ArrayLike) -> tuple[NDArray, NDArray]:
    """Return the lowest and highest quoted strike, interpolated between expiries."""
    strikes = fitted.groupby("maturity")["strike"].agg(["min", "max"])
    t = np.asarray(maturity, float)
    return np.interp(t, strikes.index, strikes["min"]), np.interp(t, strikes.index, strikes["max"])


def _unquoted_strikes(fitted: pd.DataFrame, points: pd.DataFrame, method: str) -> Doubt:
    """Return the doubt about points beyond the quoted strikes."""
    low, high = quoted_range(fitted, points["maturity"])
    strike = points["strike"].to_numpy(float)
    text = "the answer depends on strikes beyond the quotes, where bands come from the prior."
    if method == "laplace":
        text += " Those of a Laplace fit can be far off there; check them with --method mcmc."
    return Doubt((strike < low * (1 - 1e-9)) | (strike > high * (1 + 1e-9)), text)


def _quoted(quotes: pd.DataFrame, points: pd.DataFrame) -> pd.DataFrame:
    """Return the quotes that are among the points, each under the place of its point."""
    asked = points[["maturity", "strike", "type"]].reset_index(drop=True).dropna()
    if asked.empty or quotes.empty:
        return quotes.iloc[:0]
    both = asked.reset_index().merge(quotes, on=["strike", "type"], suffixes=("_asked", ""))
    return both[(both["maturity"] - both["maturity_asked"]).abs() < _HALF_A_DAY].set_index("index")


def _example(matches: pd.DataFrame, stamp: pd.Timestamp) -> str:
    """Return a sentence with the file's own quote for one of the points, if it has any."""
    priced = matches[matches["ask"].fillna(matches["price"]) > 0]
    if priced.empty:
        return ""
    q = priced.iloc[0]
    quote = f"{q['bid']:g} to {q['ask']:g}" if q["ask"] > 0 else f"{q['price']:g}"
    name = expiry_names(stamp, [q["maturity"]])[0]
    return f" The file quotes the {q['type']} {q['strike']:g} for {name} at {quote}."


def dynamics_cautions(dynamics: str, default: str, greeks: bool) -> list[str]:
    """Check a rule for the smile, and say so if it was chosen in vain."""
    require_choice("--smile-dynamics", dynamics, SMILE_DYNAMICS)
    if greeks or dynamics == default:
        return []
    return ["--smile-dynamics changes only delta and gamma, so it does nothing without --greeks."]
