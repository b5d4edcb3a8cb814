"""The `lvgp` command."""

import functools
import gc
import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Annotated

import typer

import lvgp
from lvgp.cli import books, fitting, queries, series
from lvgp.cli.output import say
from lvgp.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    FitWarning,
    InputError,
    ReadingWarning,
    naming_flags,
)

_LAST_EAGER_XARRAY = 2026, 9
"""Later ones leave Dask alone, and would take the entry that hides it for Dask itself."""

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    *(fitting.demo, fitting.quotes, fitting.fit, queries.price, queries.surface, fitting.compare),
    *(queries.vix, series.track, series.forecast, series.backtest, queries.exotic),
    *(books.report, fitting.batch, fitting.validate, queries.smile, queries.density),
    *(books.value, books.explain, books.scenarios),
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lvgp {lvgp.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Turn an option chain into a posterior distribution over local-volatility surfaces."""


@contextmanager
def _without_dask() -> Iterator[None]:
    """Hide Dask, unless the command needs it. xarray would spend half a second importing it."""
    imports_dask = (
        tuple(map(int, re.findall(r"\d+", metadata.version("xarray"))[:2])) <= _LAST_EAGER_XARRAY
    )
    if not imports_dask or "batch" in sys.argv or {"xarray", "dask"} & sys.modules.keys():
        yield
        return
    sys.modules["dask"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["dask"]


def main() -> None:
    """Run the command that the process's arguments name, and turn refusals into exit status 2."""
    # Imports and tracing make millions of lasting objects, which the collector would keep walking.
    gc.set_threshold(200_000, 20, 20)
    # Each command words these warnings itself.
    for kind in (ApproximationWarning, ConvergenceWarning, FitWarning, ReadingWarning):
        warnings.simplefilter("ignore", kind)
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
    for stream in (sys.stdout, sys.stderr):
        # A file's name may lie outside the console's code page.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with naming_flags(), _without_dask(), warnings.catch_warnings():
        # A page makes several results of one book, and each gives that book's warnings.
        say_once = functools.cache(say)
        warnings.showwarning = lambda message, *_, **__: say_once(f"Warning: {message}")
        try:
            app(prog_name="lvgp")
        except (InputError, OSError) as error:
            say(f"Error: {error}")
            sys.exit(2)
        finally:
            gc.freeze()
