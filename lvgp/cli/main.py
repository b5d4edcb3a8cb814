"""The `lvgp` command."""

import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

import lvgp
from lvgp.cli import fitting, queries, series
from lvgp.cli.output import say
from lvgp.errors import ConvergenceWarning, InputError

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
    *(queries.report, fitting.batch),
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


def tune_process() -> None:
    """Settings that JAX reads when it starts. Any that the user has set stay as they are."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        # Compiles the solver's loops whole, which halves the cost of a solve.
        flags += " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
    os.environ["XLA_FLAGS"] = flags.strip()
    if "xla_force_host_platform_device_count" not in flags:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(cores, 16)))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "lvgp")
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(cache, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def main() -> None:
    tune_process()
    # Imports and tracing make millions of lasting objects, which the collector would keep walking.
    gc.set_threshold(200_000, 20, 20)
    # Each command words this warning itself.
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
    try:
        app(prog_name="lvgp")
    except (InputError, OSError) as error:
        say(f"Error: {error}")
        sys.exit(2)
    finally:
        gc.freeze()
