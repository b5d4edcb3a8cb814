"""Commands on a book of positions, and the page that shows their results."""

from pathlib import Path
from typing import Annotated

import typer

import lvgp
from lvgp.cli import output as out
from lvgp.cli.options import (
    DEVICE,
    Dynamics,
    Greeks,
    Json,
    Level,
    ModelRisk,
    RunFile,
    group,
    numbers,
    open_run,
    with_options,
)
from lvgp.options.queries import (
    BOOK_DRAWS,
    LEVEL,
    LOCAL_VOL,
    NOTABLE_SHRINK,
    STICKY_STRIKE,
    SimulationSettings,
)
from lvgp.options.reading import FormatOptions
from lvgp.outputs import HEDGES, PAGE, require_output
from lvgp.untyped import Foreign, Given, JsonObject

Book = Annotated[Path, typer.Argument(help="A table of payoff, quantity, maturity and terms.")]
Draws = Annotated[int, typer.Option(help="Surfaces, taken evenly from the posterior.")]
Spots = Annotated[
    Path | None,
    typer.Option(help="A table of date and spot between the runs, with any low and high."),
]
SpotMoves = Annotated[
    str | None, typer.Option(help="A comma list of shares of the spot, such as -0.05 or -5%.")
]
VolMoves = Annotated[
    str | None, typer.Option(help="A comma list of decimals to add to every implied vol.")
]
Days = Annotated[str | None, typer.Option(help="A comma list of calendar days that pass.")]
_REVALUING = (
    group(SimulationSettings, without=["draws", "model_paths"]) | DEVICE | group(FormatOptions)
)
_PRINTED_POSITIONS = 20


@with_options(group(SimulationSettings, without=["draws"]) | DEVICE | group(FormatOptions))
def value(
    run: RunFile,
    book: Book,
    hedges: Annotated[
        Path | None, typer.Option(help="A CSV file for the value's derivative in each quote.")
    ] = None,
    draws: Draws = BOOK_DRAWS,
    greeks: Greeks = True,
    smile_dynamics: Dynamics = LOCAL_VOL,
    model_risk: ModelRisk = False,
    level: Level = LEVEL,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Value a book, with its band, Greeks and prudent value, and judge its marks."""
    if hedges:
        require_output(hedges, HEDGES, [run, book])
    found = lvgp.value(
        open_run(run),
        book,
        hedges=hedges,
        draws=draws,
        greeks=greeks,
        smile_dynamics=smile_dynamics,
        model_risk=model_risk,
        level=level,
        **options,
    )
    del found["value_draws"]
    out.say_models(found.get("models", []))
    for quote in (
        found["tighten"].query(f"band_shrink >= {NOTABLE_SHRINK}").itertuples() if hedges else ()
    ):
        out.say(
            f"Halving the spread of the {quote.type} {quote.strike:g} at {quote.maturity:.4f} "
            f"years would shrink the band by {quote.band_shrink:.1%}."
        )
    found.pop("hedges", None)
    _print_result(found, as_json)
    if not as_json and "exceptions" in found:
        text = (
            "marked {mark:.6g}, {mark_status} {mark_low:.6g} to {mark_high:.6g}, by {mark_gap:,.2f}"
        )
        _print_positions("exception", found["exceptions"], text)


@with_options(_REVALUING)
def explain(
    before: Annotated[Path, typer.Argument(help="The earlier run.")],
    after: Annotated[Path, typer.Argument(help="The later run.")],
    book: Book,
    spots: Spots = None,
    days: Annotated[
        float | None, typer.Option(help="Calendar days between the runs, if one has no date.")
    ] = None,
    draws: Draws = BOOK_DRAWS,
    level: Level = LEVEL,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Split the change in a book's value between two runs into time, spot, carry and vol."""
    runs = open_run(before), lvgp.load(after)
    found = lvgp.explain(*runs, book, spots=spots, days=days, draws=draws, level=level, **options)
    _print_result(found, as_json)
    if not as_json:
        text = (
            "{pnl:,.2f}, of time {time:,.2f}, spot {spot:,.2f}, carry {carry:,.2f}, vol {vol:,.2f} "
            "and residual {residual:,.2f} {event}"
        )
        largest = found["positions"].sort_values("pnl", key=abs, ascending=False)
        _print_positions("position", largest, text)


@with_options(_REVALUING)
def scenarios(
    run: RunFile,
    book: Book,
    spot_moves: SpotMoves = None,
    vol_moves: VolMoves = None,
    days: Days = None,
    smile_dynamics: Dynamics = STICKY_STRIKE,
    draws: Draws = BOOK_DRAWS,
    level: Level = LEVEL,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Revalue a book under every combination of moves in the spot, vol and time, with bands.

    With no moves given, the spot moves by up to 10% each way, and vol by -2 and 5 points.
    """
    options |= _moves(spot_moves, vol_moves, days)
    table = lvgp.scenarios(
        open_run(run), book, smile_dynamics=smile_dynamics, draws=draws, level=level, **options
    )
    out.print_table(table, as_json, "scenarios", level=level, smile_dynamics=smile_dynamics)


def report(
    source: Annotated[Path, typer.Argument(help="A run, or a series.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")],
    validate: Annotated[
        bool, typer.Option("--validate", help="Add the verdict of `lvgp validate`.")
    ] = False,
    book: Annotated[
        Path | None, typer.Option(help="Positions to value and hedge, with any marks to judge.")
    ] = None,
    model_risk: ModelRisk = False,
    previous: Annotated[
        Path | None, typer.Option(help="An earlier run, to add the book's change since then.")
    ] = None,
    previous_book: Annotated[
        Path | None, typer.Option(help="The book as it stood then, if its terms have changed.")
    ] = None,
    spots: Spots = None,
    with_scenarios: Annotated[
        bool, typer.Option("--scenarios", help="Add the book's scenarios. Any move implies it.")
    ] = False,
    spot_moves: SpotMoves = None,
    vol_moves: VolMoves = None,
    days: Days = None,
    smile_dynamics: Annotated[
        str | None, typer.Option(help="The one rule for the page's Greeks and scenarios.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained page."""
    require_output(output, PAGE, [source, book, previous, previous_book, spots])
    lvgp.write_report(
        lvgp.load_series(source) if source.is_dir() else open_run(source),
        output,
        validate=validate,
        book=book,
        model_risk=model_risk,
        previous=previous,
        previous_book=previous_book,
        spots=spots,
        scenarios=_moves(spot_moves, vol_moves, days) or with_scenarios,
        smile_dynamics=smile_dynamics,
    )
    out.print_figures({"report": str(output)}, as_json)


def _moves(spot_moves: str | None, vol_moves: str | None, days: str | None) -> JsonObject:
    """Return the lists of moves that were given, as keywords."""
    lists = {
        "spot_moves": numbers("--spot-moves", spot_moves, may_be_percent=True),
        "vol_moves": numbers("--vol-moves", vol_moves, may_be_percent=True),
        "days": numbers("--days", days),
    }
    return {name: moves for name, moves in lists.items() if moves is not None}


def _print_result(found: JsonObject, as_json: bool) -> None:
    """Print the figures; and in JSON the tables and warnings too."""
    tables = {name: out.records(x) for name, x in found.items() if hasattr(x, "columns")}
    figures = {name: x for name, x in found.items() if name not in tables}
    out.print_figures(figures | tables, as_json, [name for name in figures if name != "warnings"])


def _print_positions(label: str, table: Foreign, text: str) -> None:
    """Print the first rows of a table, a line each, in the format `text`."""
    from lvgp.valuation.books import position_names

    first = table.head(_PRINTED_POSITIONS)
    for name, row in zip(position_names(first), first.to_dict("records"), strict=True):
        place = f"{' '.join(name.split())} (line {row['row']})"
        print(out.printable(f"{label}: {place}: {text.format(**row)}".rstrip()))
    if len(table) > len(first):
        out.say(f"{len(table) - len(first):,} smaller {label}s are listed with --json.")
