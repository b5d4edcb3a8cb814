"""Commands that read quotes and fit one date at a time."""

import tempfile
import uuid
from pathlib import Path
from typing import Annotated

import typer

import lvgp
from lvgp.cli import output as out
from lvgp.cli.options import DEVICE, FITTING, READING, Json, group, with_options
from lvgp.errors import InputError
from lvgp.options.fit import Options
from lvgp.options.model import KERNELS, ModelSettings
from lvgp.options.reading import FILE_OPTIONS
from lvgp.options.sampling import SamplingSettings
from lvgp.outputs import PAGE, require_output, table_with
from lvgp.runtime import atomic, safe_csv
from lvgp.untyped import Foreign, Given, JsonObject

File = Annotated[Path, typer.Argument(help="An option chain, as the vendor gave it.")]
Files = Annotated[list[Path], typer.Argument(help="Option chains, as the vendor gave them.")]
_DEMO_DAYS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 456)
_FIGURES = (
    *("quotes_read", "quotes_used", "inside_spread", "price_rmse", "implied_vol_rmse"),
    *("mesh_error", "hyperparameters", "log_evidence", "max_rhat", "min_ess_bulk", "converged"),
    "seconds",
)


def _read(file: Path, options: JsonObject) -> "lvgp.Quotes":
    """Read a chain and say what was assumed. The reading options are taken out of `options`."""
    options |= Options.sort({n: x for n, x in options.items() if n not in DEVICE}).fitting
    table = lvgp.read_quotes(file, **{n: options.pop(n) for n in READING if n in options})
    out.say_reading(table)
    return table


@with_options(DEVICE)
def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder.")] = Path("lvgp-demo"),
    seed: int = SamplingSettings.seed,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Run the whole job on a synthetic market whose true surface is known."""
    SamplingSettings(seed=seed)
    output.mkdir(parents=True, exist_ok=True)
    from lvgp.storage.netcdf import RUN

    demo_quotes = table_with("the demo's quotes", "maturity", "strike", "spot", "rate", "dividend")
    for name, kind in (
        ("run.nc", RUN),
        ("report.html", PAGE),
        ("synthetic-quotes.csv", demo_quotes),
    ):
        require_output(output / name, kind)
    out.say("This market is synthetic: an SSVI surface with spreads and ticks.")
    from lvgp.calibration.assessment import recovery

    market = lvgp.SyntheticMarket()
    with atomic(output / "synthetic-quotes.csv") as temporary:
        temporary.write_text(safe_csv(market.quotes(days=_DEMO_DAYS, seed=seed)))
    posterior = lvgp.calibrate(_read(output / "synthetic-quotes.csv", {}), seed=seed, **options)
    posterior.save(output / "run.nc")
    out.say_fit(posterior)
    out.say("writing the report ...")
    lvgp.write_report(posterior, output / "report.html", truth=market)
    found = recovery(posterior.surfaces, posterior.fitted, market)
    found |= {"run": str(output / "run.nc"), "report": str(output / "report.html")}  # type: ignore[dict-item]
    out.print_fit(posterior.summary() | found, as_json, (*_FIGURES, *found))


@with_options(READING)
def quotes(
    file: File,
    explain: Annotated[
        bool, typer.Option("--explain", help="Print how each column was taken, and not the quotes.")
    ] = False,
    audit: Annotated[
        bool,
        typer.Option(
            "--audit",
            help="Print the arbitrages at the bids and asks, and the forwards that are out of "
            "line, and not the quotes.",
        ),
    ] = False,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Print the cleaned quote table, and say what was assumed and dropped."""
    if explain and audit:
        raise InputError("--explain and --audit each print a table; give one at a time.")
    if audit:
        _print_audit(lvgp.audit(_read(file, {"min_days": 0} | options)), as_json)
        return
    if explain:
        from lvgp.market.reader import explain_columns

        # It comes first, since it is of most use when the reading is then refused.
        columns = explain_columns(file, **options)
        unused = columns["header"][columns["taken_for"] == ""].tolist()
        out.print_table(columns, as_json, "columns", unused=unused)
        out.say(f"Not used: {', '.join(unused)}." if unused else "Every column is used.")
        _read(file, options)
        return
    table = _read(file, options)
    forms = dict.fromkeys(("stamp", "settlement_time"), "%Y-%m-%d %H:%M:%S") | {"date": "%Y-%m-%d"}
    dated = table.assign(**{name: table[name].dt.strftime(form) for name, form in forms.items()})
    out.print_table(
        dated, as_json, "quotes", assumed=table.notes, dropped=table.reading.drop_counts
    )


def _print_audit(table: Foreign, as_json: bool) -> None:
    counts = {str(kind): int(count) for kind, count in table["kind"].value_counts().items()}
    listed = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    out.say(f"The audit found {listed or 'no arbitrage, and no forward out of line'}.")
    out.print_table(
        table if as_json else table.drop(columns="legs"), as_json, "audit", counts=counts
    )


@with_options(FITTING)
def fit(
    file: File,
    output: Annotated[Path, typer.Option("--output", "-o", help="The run file to write.")],
    resume: Annotated[bool, typer.Option("--resume", help="Continue a stopped fit.")] = False,
    start: Annotated[
        Path | None, typer.Option(help="An earlier run, from which the search begins.")
    ] = None,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Calibrate a posterior over local-volatility surfaces."""
    Options.sort({name: value for name, value in options.items() if name not in DEVICE})
    from lvgp.storage.checkpoints import claimed, discard
    from lvgp.storage.netcdf import RUN

    require_output(output, RUN, [file, *map(options.get, FILE_OPTIONS)])
    table = _read(file, options)
    partial = output.with_name(output.name + ".partial")
    stopped = partial.exists()
    with claimed(partial):
        if resume and not stopped:
            out.say("No stopped fit was found; starting anew.")
        elif stopped and not resume:
            out.say(f"{partial} is continued if it has these quotes and options, or else replaced.")
        try:
            posterior = lvgp.calibrate(
                table, checkpoint=partial, resume=resume, start=start, **options
            )
        except KeyboardInterrupt:
            out.say("Stopped. Repeat the command with --resume to continue.")
            raise typer.Exit(130) from None
        except lvgp.InputError:
            if not stopped:
                discard(partial)
            raise
        _save_or_rescue(posterior, output)
        discard(partial)
    out.say_fit(posterior)
    out.print_fit(posterior.summary(), as_json, _FIGURES)


def _save_or_rescue(posterior: "lvgp.Posterior", output: Path) -> None:
    """Save the run. If that fails, keep it in the temporary folder, and still fail."""
    try:
        posterior.save(output)
    except (OSError, lvgp.InputError):
        spare = Path(tempfile.gettempdir(), f"lvgp-{uuid.uuid4().hex[:8]}.nc")
        try:
            posterior.save(spare)
        except (OSError, lvgp.InputError):
            out.say("The checkpoint is kept. Make room, and repeat the command with --resume.")
        else:
            out.say(f"The run is saved as {spare} instead.")
        raise


@with_options(group(ModelSettings, without=["kernel"]) | DEVICE | READING)
def compare(
    file: File,
    kernels: Annotated[str, typer.Option(help="A comma list.")] = ",".join(KERNELS),
    as_json: Json = False,
    **options: Given,
) -> None:
    """Give each kernel's log evidence and posterior probability."""
    table = _read(file, options)
    names = [name.strip() for name in kernels.split(",")]
    out.print_table(lvgp.compare(table, kernels=names, **options), as_json, "kernels")


@with_options(FITTING)
def batch(
    files: Files,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the runs.")],
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes; one a core.")] = None,
    as_json: Json = False,
    **options: Given,
) -> None:
    """Fit many files, dates or underlyings independently, on Dask."""
    table = lvgp.batch(files, output, scheduler=scheduler, workers=workers, **options)
    failed = table[table["status"] == "failed"]
    for row in failed.itertuples():
        out.say(f"Failed: {row.source}: {row.error}")
    for row in table[table["warnings"] != ""].itertuples():
        out.say(f"Warning: {row.output}: {row.warnings}")
    for name in table["output"][table["converged"].eq(False)]:
        out.say(f"Warning: the chains of {name} have not converged.")
    from lvgp.inference.laplace.importance import POOR_PARETO_K

    for name in table["output"][table["pareto_k"].astype(float) > POOR_PARETO_K]:
        out.say(f"Warning: the Laplace approximation of {name} is poor, by its Pareto k.")
    for name in table["output"][table["poor_expiries"].astype(float) > 0]:
        out.say(f"Warning: the fit of {name} failed at some expiries, which its run names.")
    out.print_table(table, as_json, "fits")
    if len(failed):
        raise typer.Exit(1)


@with_options(FITTING)
def validate(file: File, as_json: Json = False, **options: Given) -> None:
    """Refit with expiries and strikes left out, and score the bands on them."""
    from lvgp.storage.netcdf import is_run_file

    found = lvgp.validate(lvgp.load(file) if is_run_file(file) else _read(file, options), **options)
    for line in (*found.notes, found.verdict()):
        out.say(line)
    out.print_table(found.tests, as_json, "tests", verdict=found.verdict(), notes=found.notes)
