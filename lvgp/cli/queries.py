"""Commands that ask questions of a finished run."""

from pathlib import Path
from typing import Annotated

import typer

import lvgp
from lvgp.cli import output as out
from lvgp.cli.options import (
    DEVICE,
    READING,
    Dynamics,
    Greeks,
    Json,
    Level,
    List,
    ModelRisk,
    RunFile,
    contract_terms,
    group,
    numbers,
    open_run,
    with_options,
)
from lvgp.contracts.catalogue import all_terms, contract_named, contract_names
from lvgp.options.queries import LEVEL, LOCAL_VOL, STICKY_STRIKE, VIX_RULES, SimulationSettings
from lvgp.options.reading import FormatOptions
from lvgp.untyped import Foreign, Given


def _say_weights(table: Foreign, posterior: "lvgp.Posterior") -> None:
    """Say so if few draws carry the weight beyond knots with flat wings."""
    effective = table["effective_draws"].min()
    draws = len(posterior.surfaces)
    if effective < 0.99 * draws and table.attrs["resampled"]:
        out.say(f"Beyond the knots' strikes, {effective:.0f} of {draws} draws carry the weight.")
    elif effective < 0.99 * draws:
        out.say("Beyond the knots' strikes, the draws are not reweighted, so bands err wide.")


@with_options(group(FormatOptions))
def price(
    run: RunFile,
    contracts: Annotated[Path, typer.Argument(help="A table of maturity, strike and type.")],
    greeks: Greeks = False,
    smile_dynamics: Dynamics = STICKY_STRIKE,
    level: Level = LEVEL,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Price European and American contracts, with bands."""
    posterior = open_run(run)
    table = posterior.price(
        contracts, level=level, greeks=greeks, smile_dynamics=smile_dynamics, **options
    )
    _say_weights(table, posterior)
    out.print_table(table, as_json, "prices", level=level, smile_dynamics=smile_dynamics)


def surface(
    run: RunFile,
    maturities: List = None,
    strikes: List = None,
    level: Level = LEVEL,
    as_json: Json = False,
) -> None:
    """Print local vols, with bands."""
    axes = numbers("--maturities", maturities), numbers("--strikes", strikes)
    posterior = open_run(run)
    table = posterior.surface(*axes, level=level)
    _say_weights(table, posterior)
    out.print_table(table, as_json, "surface", level=level)


@with_options(READING)
def vix(
    file: Annotated[Path, typer.Argument(help="An option chain, or a run.")],
    rule: Annotated[str, typer.Option(help="Which expiries: cboe or paper.")] = VIX_RULES[0],
    level: Level = LEVEL,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Give the VIX from quotes, or its posterior from a run."""
    from lvgp.storage.netcdf import is_run_file

    if is_run_file(file):
        source = open_run(file)
    else:
        # The index has its own rules for quotes, so only the assumptions concern it.
        source = lvgp.read_quotes(file, **options)
        options = {}
        out.say_assumptions(source.reading.notes)
    out.print_figures(lvgp.vix(source, rule=rule, level=level, **options), as_json)


def smile(
    run: RunFile,
    maturities: List = None,
    deltas: Annotated[str | None, typer.Option(help="A comma list, negative for puts.")] = None,
    moneyness: Annotated[str | None, typer.Option(help="A comma list of K / F.")] = None,
    delta_convention: Annotated[
        str, typer.Option(help="forward, spot, forward-premium or spot-premium.")
    ] = "forward",
    atm_convention: Annotated[
        str, typer.Option(help="The butterfly's middle: straddle, forward or spot.")
    ] = "straddle",
    level: Level = LEVEL,
    as_json: Json = False,
) -> None:
    """Print implied vols by delta or moneyness, with risk reversals, butterflies and bands."""
    axes = numbers("--maturities", maturities), numbers("--deltas", deltas)
    table = lvgp.smile(
        open_run(run),
        *axes,
        moneyness=numbers("--moneyness", moneyness),
        delta_convention=delta_convention,
        atm_convention=atm_convention,
        level=level,
    )
    out.print_table(table, as_json, "smile", level=level)


def density(
    run: RunFile,
    maturities: List = None,
    strikes: List = None,
    level: Level = LEVEL,
    as_json: Json = False,
) -> None:
    """Print the risk-neutral density and its cdf, with bands."""
    axes = numbers("--maturities", maturities), numbers("--strikes", strikes)
    out.print_table(
        lvgp.density(open_run(run), *axes, level=level), as_json, "density", level=level
    )


@with_options(contract_terms() | group(SimulationSettings) | DEVICE)
def exotic(
    run: RunFile,
    payoff: Annotated[str, typer.Argument(help=f"One of {', '.join(contract_names())}.")],
    maturity: Annotated[
        float | None, typer.Option(help="In years. By default, the last of the listed dates.")
    ] = None,
    expiry: Annotated[str | None, typer.Option(help="A date, in place of --maturity.")] = None,
    future: Annotated[
        str | None, typer.Option(help="The maturity or expiry of the future that it is on.")
    ] = None,
    greeks: Greeks = True,
    smile_dynamics: Dynamics = LOCAL_VOL,
    model_risk: ModelRisk = False,
    level: Level = LEVEL,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Price an exotic contract, with its uncertainty.

    Dates are a count of even ones, or a list of years or dates with `;` between them.
    """
    terms = {name: options.pop(name) for name in all_terms().keys() & options}
    contract = contract_named(payoff, terms)
    figures = lvgp.exotic(
        open_run(run),
        contract,
        maturity,
        expiry=expiry,
        future=future,
        greeks=greeks,
        smile_dynamics=smile_dynamics,
        model_risk=model_risk,
        level=level,
        **options,
    )
    out.say_models(figures.get("models", []))
    out.print_figures(figures, as_json, [name for name in figures if name != "warnings"])
