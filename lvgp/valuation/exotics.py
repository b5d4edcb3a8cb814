"""One exotic's price and Greeks, with each source of uncertainty kept apart."""

import numpy as np

from lvgp.arrays import NDArray
from lvgp.errors import InputError, flag, require_level
from lvgp.market.contract_table import years_to
from lvgp.options.queries import LEVEL, LOCAL_VOL, SimulationSettings
from lvgp.pricing.random_numbers import whole_pairs
from lvgp.runs.run import Run
from lvgp.runtime import computing, progress_bar
from lvgp.untyped import Given, JsonObject
from lvgp.valuation.estimates import FIGURES
from lvgp.valuation.futures import future_maturity, future_name
from lvgp.valuation.model_risk.family import Models
from lvgp.valuation.portfolio import value_portfolio
from lvgp.valuation.positions import Position


def exotic(
    posterior: Run,
    payoff: Given,
    maturity: float | None = None,
    *,
    expiry: Given = None,
    dates: Given = (),
    future: Given = None,
    draws: int = SimulationSettings.draws,
    paths: int = SimulationSettings.paths,
    steps: int = SimulationSettings.steps,
    greeks: bool = True,
    smile_dynamics: str = LOCAL_VOL,
    model_risk: Models = False,
    model_paths: int = SimulationSettings.model_paths,
    level: float = LEVEL,
    seed: int = SimulationSettings.seed,
    device: str | None = None,
    progress: bool = True,
) -> JsonObject:
    """Price a payoff under posterior draws.

    Asians, cliquets, forward starts, volatility swaps and your own functions are simulated, all
    draws on the same quasi-random numbers. The others are solved on a mesh, and have no Monte Carlo
    error.

    Args:
        posterior: A calibration.
        payoff: One of lvgp's, such as `Barrier`, or any JAX function from a `Path` to the amount
            paid at maturity.
        maturity: In years. By default, the last of the payoff's listed dates.
        expiry: A date, in place of `maturity`.
        dates: Years or dates at which your own payoff needs the path. Each becomes a step's end.
        future: On futures, the maturity or expiry of the one that the contract is on. By default,
            that of the next expiry in the chain.
        draws: Surfaces, taken evenly from the posterior.
        paths: For each surface; rounded up to whole batches of antithetic pairs.
        steps: Of a path, even in trading time, before more are added at expiries and fixings.
        greeks: Whether to add `delta` and `gamma` (over the `spot_move`), and `vega` (for the rise
            in local vol that adds a point to a flat vol).
        smile_dynamics: What stays as the spot moves for delta and gamma: `local-vol`,
            `sticky-strike` or `sticky-moneyness`.
        model_risk: True to add a range over a family of stochastic local-vol models that reprice
            the same quotes; or a list of `StochasticVol`, in place of that family.
        model_paths: For each of those models.
        level: The share of the posterior that a band holds.
        seed: The same seed gives the same paths.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        For `price` and each Greek: the mean; `_sd`, from calibration; the numerical errors
        `_mc_error`, `_step_error` and `_mesh_error`; the band from `_low` to `_high`, which holds
        all four; and `_band_noise`, the Monte Carlo scatter between draws, which has been taken out
        of it. `breached` says that a barrier is touched already, `future` names the future that the
        contract follows, and `warnings` has the run's and the contract's own. With `model_risk`,
        `model_low` and `model_high` span the band and the `models`, each of which has its
        parameters, its `value`, that value's Monte Carlo `error`, and its `repricing_error`.

    Raises:
        InputError: If an argument is out of range, or the payoff is not finite.
    """
    require_level(level)
    settings = SimulationSettings(draws, paths, steps, seed, model_paths)
    if maturity is not None and expiry is not None:
        raise InputError("Give --maturity or --expiry, but not both.")

    def years(name: str, times: Given) -> NDArray:
        return years_to(flag(name), times, posterior.dating)

    if expiry is not None:
        maturity = float(years("expiry", [expiry])[0])
    position = Position.of(payoff, maturity, years, dates)
    last = position.maturity
    if future is not None:
        last = future_maturity(posterior.knots, posterior.dating, future, position.maturity)
    with computing(device), progress_bar(progress) as report:
        found = value_portfolio(
            posterior,
            [position],
            np.ones(1),
            settings,
            report,
            greeks=greeks,
            model_risk=model_risk,
            future=last,
            dynamics=smile_dynamics,
        )
    result: JsonObject = {}
    for name, estimate in zip(FIGURES, found.totals, strict=False):
        result |= estimate.band(name, level) | estimate.errors(name)
    has_floor = not position.contract.can_be_negative and found.totals[0].draws.min() >= 0
    least = 0.0 if has_floor else -np.inf
    result["price_low"] = max(result["price_low"], least)
    result["draws"] = len(found.totals[0].draws)
    result["paths"] = 2 * whole_pairs(paths) if found.steps else 0
    result |= {"steps": found.steps, "maturity": position.maturity}
    if greeks:
        result["spot_move"] = float(found.greeks["spot_move"][0])
        result["smile_dynamics"] = smile_dynamics
    if posterior.knots.curves.futures:
        result["future"] = future_name(posterior.knots, last)
    if found.model_risk:
        result |= found.model_risk.of_portfolio(np.ones(1), result, "price")
        result["model_low"] = max(result["model_low"], least)
    own = [f"This contract: {doubt.text}" for doubt in found.doubts] + found.cautions
    return result | {"breached": found.is_breached[0], "warnings": posterior._warn_of(own=own)}
