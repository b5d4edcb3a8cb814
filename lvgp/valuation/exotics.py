"""Exotic prices and Greeks, with calibration uncertainty kept apart from Monte Carlo error."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError, require_count, require_level
from lvgp.market.contracts import read_contracts, years_to
from lvgp.market.exercise import AMERICAN, EUROPEAN
from lvgp.pricing.payoffs import (
    VANILLAS,
    American,
    Barrier,
    DoubleBarrier,
    Vanilla,
    VarianceSwap,
)
from lvgp.runtime import computing, each_side_by_side, progress_bar
from lvgp.settings import LEVEL, MAX_DATES, MAX_MATURITY, ReadOptions, SimulationSettings
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.moves import move_shares
from lvgp.valuation import simulated, solved
from lvgp.valuation.contract_cautions import breach, contract_doubts, numerical_cautions
from lvgp.valuation.estimates import FIGURES, Estimate, Valued
from lvgp.valuation.futures import future_maturity, future_name
from lvgp.valuation.vanillas import vanilla_values

if TYPE_CHECKING:
    from lvgp.posterior import Posterior


class Contract(NamedTuple):
    payoff: Any
    maturity: float
    dates: Sequence[float] = ()  # Times at which a user's payoff needs the path.


def contract_values(
    surfaces: Surfaces,
    contracts: Sequence[Contract],
    settings: SimulationSettings,
    greeks: bool,
    *,
    all_fine: bool = False,
) -> Iterator[Valued]:
    """Value each contract by its best method.

    `all_fine` is for draws that are bumps of one surface. None is then read off a regression.
    """
    chosen = {
        i: c
        for i, c in enumerate(contracts)
        if type(c.payoff) in (*VANILLAS, Barrier, DoubleBarrier)
    }
    plain = {}
    if chosen:
        values = vanilla_values(surfaces, vanilla_table(list(chosen.values())), greeks)
        plain = dict(zip(chosen, np.moveaxis(values, -1, 0), strict=True))

    def value_of(place: int) -> Valued:
        payoff, maturity, dates = contracts[place]
        if type(payoff) in VANILLAS:
            return Valued.solved(plain[place])
        asset = surfaces.underlying(maturity)
        if type(payoff) in solved.RULES:
            terms = payoff, maturity, plain.get(place), greeks
            return Valued.solved(*solved.solved_values(asset, *terms, all_fine=all_fine))
        times = simulated.step_times(asset.knots, maturity, settings.steps, payoff, dates)
        return simulated.simulated_values(
            asset, payoff, times, settings, greeks, checks_steps=not all_fine
        )

    # A solve keeps one core busy. A simulation takes them all, and much memory.
    on_a_mesh = [place for place, c in enumerate(contracts) if type(c.payoff) in solved.RULES]
    with closing(each_side_by_side(value_of, on_a_mesh)) as solves:
        for place, contract in enumerate(contracts):
            yield next(solves) if type(contract.payoff) in solved.RULES else value_of(place)


def vanilla_table(contracts: Sequence[Contract]) -> pd.DataFrame:
    """Return the vanillas of contracts that have a strike and a type."""
    rows = [
        (t, payoff.strike, payoff.type, AMERICAN if type(payoff) is American else EUROPEAN)
        for payoff, t, _ in contracts
    ]
    return pd.DataFrame(rows, columns=["maturity", "strike", "type", "exercise"])


def spot_moves(surfaces: Surfaces, contracts: Sequence[Contract]) -> np.ndarray:
    """Return the share of the spot over which each contract's delta and gamma are taken."""
    t = np.array([contract.maturity for contract in contracts])
    shares = np.empty(len(t))
    for here, asset in surfaces.underlyings(t):
        shares[here] = move_shares(asset.knots, t[here])
    return shares


def exotic(
    posterior: "Posterior",
    payoff: Any,
    maturity: float | None = None,
    *,
    expiry: Any = None,
    dates: Any = (),
    future: Any = None,
    draws: int = SimulationSettings.draws,
    paths: int = SimulationSettings.paths,
    steps: int = SimulationSettings.steps,
    greeks: bool = True,
    level: float = LEVEL,
    seed: int = SimulationSettings.seed,
    device: str | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Price a payoff under posterior draws.

    Asians and your own functions are simulated, all draws on the same quasi-random numbers. The
    other payoffs are solved on a mesh, and have no Monte Carlo error.

    Args:
        posterior: A calibration.
        payoff: One of lvgp's, such as `Barrier`, or any JAX function from a `Path` to the amount
            paid at maturity.
        maturity: In years.
        expiry: A date, in place of `maturity`.
        dates: Years or dates at which your own payoff needs the path. Each becomes a step's end.
        future: On futures, the maturity or expiry of the one that the contract is on. By default,
            that of the next expiry in the chain.
        draws: Surfaces, taken evenly from the posterior.
        paths: For each surface; rounded up to whole batches of antithetic pairs.
        steps: Of a path, even in trading time, before more are added at expiries and fixings.
        greeks: Whether to add `delta` and `gamma` (over the `spot_move`, with local vol fixed in
            strike), and `vega` (for the rise in local vol that adds a point to a flat vol).
        level: The share of the posterior that a band holds.
        seed: The same seed gives the same paths.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        For `price` and each Greek: the mean; `_sd`, from calibration; the numerical errors
        `_mc_error`, `_step_error` and `_mesh_error`; the band from `_low` to `_high`, which holds
        all four; and `_band_noise`, the Monte Carlo scatter between draws, which has been taken out
        of it. `breached` says that a barrier is touched already, `future` names the future that the
        contract follows, and `warnings` has the run's and the contract's own.

    Raises:
        InputError: If an argument is out of range, or the payoff is not finite.
    """
    require_level(level)
    settings = SimulationSettings(draws, paths, steps, seed)
    if (maturity is None) == (expiry is None):
        raise InputError("Give --maturity or --expiry, but not both.")
    if maturity is None:
        row = {"expiry": [expiry], "strike": [1.0], "type": ["call"]}
        maturity = float(read_contracts(row, posterior.dating, ReadOptions())["maturity"][0])
    if not 0 < maturity <= MAX_MATURITY:
        raise InputError(
            f"--maturity is {maturity}; give years, above 0 and up to {MAX_MATURITY:g}."
        )
    contract = Contract(payoff, maturity, _checked_dates(posterior, dates, payoff, maturity))
    last = maturity
    if future is not None:
        last = future_maturity(posterior.knots, posterior.dating, future, maturity)
    asset = posterior.surfaces.thinned(draws, centred=True).underlying(last)
    with computing(device), progress_bar(progress) as report:
        report("pricing", 0.0)
        valued = next(contract_values(asset, [contract], settings, greeks))
    estimates = [Estimate.of(valued, figure) for figure in range(len(valued.values))]
    result: dict[str, Any] = {}
    for name, estimate in zip(FIGURES, estimates, strict=False):
        result |= estimate.band(name, level) | estimate.errors(name)
    if estimates[0].draws.min() >= 0 and type(payoff) is not VarianceSwap:
        result["price_low"] = max(result["price_low"], 0.0)
    result |= {"draws": len(asset), "paths": 0, "steps": 0, "maturity": maturity}
    if greeks:
        result["spot_move"] = float(spot_moves(asset, [contract])[0])
    if valued.values.shape[-1] > 1:
        times = simulated.step_times(asset.knots, maturity, steps, payoff, contract.dates)
        result |= {"paths": 2 * int(np.prod(simulated.batches_of(paths))), "steps": len(times) - 1}
    if posterior.knots.curves.futures:
        result["future"] = future_name(posterior.knots, last)
    breached = breach(asset, contract)
    own = [f"This contract: {doubt.text}" for doubt in contract_doubts(posterior, [contract])]
    own += [*numerical_cautions(estimates[0]), *filter(None, [breached])]
    return result | {"breached": bool(breached), "warnings": posterior._warn_of(own=own)}


def _checked_dates(posterior: "Posterior", dates: Any, payoff: Any, maturity: float) -> list[float]:
    if dates is None or not np.size(dates):
        return []
    if type(payoff).__module__ == Vanilla.__module__:
        raise InputError("`dates` is for a payoff of your own; lvgp's have their dates as terms.")
    require_count("The number of dates", np.size(dates), 1, MAX_DATES)
    years = years_to("`dates`", dates, posterior.dating)
    if years.min() < 0 or years.max() > maturity * (1 + 1e-6):
        raise InputError(f"`dates` must lie from now to the maturity, at {maturity:g} years.")
    return years.tolist()
