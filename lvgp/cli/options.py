"""Options that several commands share. One that is not given is left to the library's default."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from lvgp.errors import InputError

Group = dict[str, tuple[Any, str]]

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Level = Annotated[float, typer.Option(help="The share of the distribution that a band holds.")]

READING: Group = {
    "date": (str, "The quote date; in a file with several, the one to read."),
    "expiry": (str, "The expiry of a file that names none; otherwise the one to read."),
    "spot": (float, "The underlying's price."),
    "rate": (str, "A continuous rate as a decimal, or a file with a curve."),
    "dividend": (float, "A continuous dividend yield as a decimal."),
    "underlying": (str, "The underlying or root to read."),
    "sheet": (str, "The worksheet to read."),
    "column": (list[str], "NAME=HEADER for a column that is not recognised. Repeatable."),
    "min_days": (float, "Drop quotes with fewer days to expiry.  [default: 7]"),
    "american": (bool, "Treat out-of-the-money American quotes as European."),
    "parity": (bool, "Take forwards from put-call parity, not from the file's columns."),
    "date_order": (str, "dmy or mdy, for dates such as 01/02/2024."),
    "decimal": (str, "point or comma, for numbers such as 1,234."),
    "vol_unit": (str, "decimal or percent."),
    "rate_unit": (str, "decimal or percent, for a curve file."),
    "matrix_rows": (str, "maturity or strike: the rows of an implied-vol matrix."),
    "encoding": (str, "The text encoding, such as cp1252."),
}
MODEL: Group = {
    "preset": (str, "market (default) or paper."),
    "link": (str, "exp (default) or softplus."),
    "noise": (str, "student or gaussian."),
    "noise_scale": (str, "spread, vega or constant."),
    "degrees_of_freedom": (float, "Of Student-t noise.  [default: 30]"),
    "strike_knots": (int, "Columns of knots.  [default: 24; paper 20]"),
    "maturity_knots": (int, "The most rows of knots.  [default: 64; paper 8]"),
    "mesh_nodes": (int, "Strike nodes of the sampler's mesh.  [default: 72]"),
    "mesh_steps": (int, "Time steps up to the first expiry.  [default: 8]"),
    "range": (list[str], "NAME=LOW,HIGH for a hyperparameter's prior. Repeatable."),
}
KERNEL: Group = {"kernel": (str, "matern32 (default), matern52 or se.")}
SAMPLING: Group = {
    "method": (str, "mcmc (default) or laplace."),
    "sampler": (str, "transport (default), gibbs or nuts."),
    "chains": (int, "[default: 4]"),
    "draws": (int, "Draws a chain.  [default: until converged]"),
    "max_draws": (int, "The budget of draws a chain, when --draws is left out."),
    "warmup": (int, "Warm-up iterations a chain.  [default: 50 to 200]"),
    "thin": (int, "Iterations for each draw kept.  [default: 1]"),
    "seed": (int, "[default: 0]"),
}
DEVICE: Group = {"device": (str, "cpu or gpu.  [default: JAX's own choice]")}
FITTING = KERNEL | SAMPLING | MODEL | DEVICE | READING


def with_options(group: Group) -> Callable:
    """Add a group's options to a command, which gets those that were given as `**options`."""

    def decorate(command: Callable) -> Callable:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for name, (kind, text) in group.items():
            option = typer.Option("--" + name.replace("_", "-"), help=text, show_default=False)
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))

        @functools.wraps(command)
        def run(**values: Any) -> None:
            given = {n: v for n, v in values.items() if n not in group or v not in (None, [])}
            if "column" in given:
                given["column"] = _pairs("--column", given["column"], "NAME=HEADER")
            if "range" in given:
                ranges = _pairs("--range", given.pop("range"), "NAME=LOW,HIGH")
                given["ranges"] = {n: numbers("--range", text) for n, text in ranges.items()}
            command(**given)

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _pairs(option: str, items: list[str], form: str) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{option} is {item!r}; write it as {form}.")
    return {name.strip(): value for name, _, value in (item.partition("=") for item in items)}


def numbers(option: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(item) for item in text.split(",")]
    except ValueError:
        raise InputError(f"{option} is {text!r}; give numbers between commas.") from None
