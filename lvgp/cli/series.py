"""Commands for local volatility through time."""

from pathlib import Path
from typing import Annotated

import typer

import lvgp
from lvgp.cli import output as out
from lvgp.cli.options import FITTING, Json, Level, List, group, numbers, with_options
from lvgp.errors import InputError
from lvgp.notes import Note
from lvgp.options.queries import LEVEL
from lvgp.options.series import BACKTEST_DRAWS, BACKTEST_STEPS, DynamicsSettings, ForecastSettings
from lvgp.untyped import Given, JsonObject

Folder = Annotated[Path, typer.Argument(help="A folder that `lvgp track` wrote.")]
Draws = Annotated[int, typer.Option(help="Surfaces in each forecast.")]


@with_options(group(DynamicsSettings) | FITTING)
def track(
    output: Annotated[Path, typer.Option("--output", "-o", help="The series' folder.")],
    files: Annotated[
        list[Path] | None, typer.Argument(help="Option chains, as the vendor gave them.")
    ] = None,
    drop_from: Annotated[
        str | None, typer.Option(help="First remove this date and the later ones.")
    ] = None,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Calibrate date after date. Run again with more dates, it continues."""
    files = files or []
    if not (files or output.is_dir()):
        raise InputError("Name the files of quotes to begin the series with.")
    try:
        series = lvgp.track(files, output, drop_from=drop_from, **options)
    except KeyboardInterrupt:
        out.say("Stopped. Repeat the command to continue.")
        raise typer.Exit(130) from None
    for note in dict.fromkeys(note for entry in series.entries for note in entry["assumed"]):
        out.say_assumptions([Note.from_stored(note)])
    for skip in series.skipped:
        out.say(f"Skipped {skip['date'] or skip['source']}: {skip['reason']}")
    out.say_warnings(series)
    out.print_table(series.summary(), as_json, "dates", skipped=series.skipped)
    if (series.failed and not series.added) or not all(file.exists() for file in files):
        raise typer.Exit(1)


def forecast(
    series: Folder,
    days: Annotated[float, typer.Option(help="Calendar days ahead.")],
    maturities: List = None,
    moneyness: Annotated[str | None, typer.Option(help="A comma list of K / F.")] = None,
    date: Annotated[str | None, typer.Option(help="Forecast from this date; the last.")] = None,
    level: Level = LEVEL,
    draws: Draws = ForecastSettings.draws,
    seed: int = ForecastSettings.seed,
    as_json: Json = False,
) -> None:
    """Forecast local vol, implied vol and the VIX, with bands."""
    axes = numbers("--maturities", maturities), numbers("--moneyness", moneyness)
    opened = lvgp.load_series(series)
    out.say_warnings(opened)
    ahead = lvgp.forecast(opened, days, date=date, draws=draws, seed=seed)
    table = ahead.surface(*axes, level=level)
    try:
        index: JsonObject = ahead.vix(level=level)
    except InputError as error:
        out.say(f"No VIX is forecast. {error}")
        index = dict.fromkeys(("vix", "vix_sd", "vix_low", "vix_high"))
    table = table if as_json else table.assign(**index)
    table.attrs["warnings"] = ahead.origin.warnings()
    out.print_table(table, as_json, "surface", date=ahead.date, days=days, level=level, **index)


def backtest(
    series: Folder,
    steps: Annotated[str, typer.Option(help="A comma list of dates ahead.")] = ",".join(
        map(str, BACKTEST_STEPS)
    ),
    draws: Draws = BACKTEST_DRAWS,
    seed: int = ForecastSettings.seed,
    as_json: Json = False,
) -> None:
    """Score out-of-sample forecasts against persistence."""
    ahead = [int(step) if step.is_integer() else step for step in numbers("--steps", steps) or []]
    opened = lvgp.load_series(series)
    out.say_warnings(opened)
    scores = lvgp.backtest(opened, steps=ahead, draws=draws, seed=seed)  # type: ignore[arg-type]
    out.print_table(scores.horizons, as_json, "horizons")
