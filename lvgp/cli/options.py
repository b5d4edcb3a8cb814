"""Options that several commands share. One that is not given is left to the library's default."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import fields
from pathlib import Path
from typing import Annotated

import typer

import lvgp
from lvgp.cli.output import say_warnings
from lvgp.contracts.catalogue import all_terms, described
from lvgp.errors import InputError, flag
from lvgp.options.declaration import Settings, describe
from lvgp.options.model import ModelSettings
from lvgp.options.queries import SMILE_DYNAMICS
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.untyped import Given

Group = dict[str, tuple[Given, str]]  # Options by name, each with its type and its help.

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Level = Annotated[float, typer.Option(help="The share of the distribution that a band holds.")]
RunFile = Annotated[Path, typer.Argument(help="A file that `lvgp fit` wrote.")]
List = Annotated[str | None, typer.Option(help="A comma list.")]
Greeks = Annotated[bool, typer.Option(help="Add the Greeks.")]
Dynamics = Annotated[
    str, typer.Option(help=f"What stays as the spot moves: {', '.join(SMILE_DYNAMICS)}.")
]
ModelRisk = Annotated[
    bool,
    typer.Option(
        "--model-risk",
        help="Add a range over stochastic local-vol models that reprice the same quotes.",
    ),
]

_REPEATED = {"column": "NAME=HEADER", "ranges": "NAME=LOW,HIGH", "priors": "NAME=VALUE"}


def group(*kinds: type[Settings], without: Collection[str] = ()) -> Group:
    """Return the options of these groups of settings, each with its type and its help."""
    found: Group = {}
    for entry in (entry for kind in kinds for entry in fields(kind) if entry.name not in without):
        kind = entry.metadata["kind"]
        text = describe(entry)
        if kind in (dict, list):
            kind = list[str]
            text = f"{text} Repeatable."
        elif entry.default is not None and kind is not bool:
            text += f"  [default: {entry.default}]"
        found[entry.name] = kind, text
    return found


def contract_terms() -> Group:
    """Return the terms of all contracts. Lists and dates stay text, which the contract reads."""
    types = {"float": float, "decimal": float, "int": int, "bool": bool}
    found: Group = {}
    for name, by_contract in all_terms().items():
        own = {types.get(term.kind, str) for term in by_contract.values()}
        found[name] = own.pop() if len(own) == 1 else str, described(by_contract).replace("`", "")
    return found


READING = group(ReadOptions)
DEVICE: Group = {"device": (str, "cpu or gpu.  [default: JAX's own choice]")}
FITTING = group(SamplingSettings, ModelSettings) | DEVICE | READING


def with_options(group: Group) -> Callable:
    """Add a group's options to a command, which gets those that were given as `**options`."""

    def decorate(command: Callable) -> Callable:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for name, (kind, text) in group.items():
            option = typer.Option(flag(name), help=text, show_default=False)
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))

        @functools.wraps(command)
        def run(**values: Given) -> None:
            given = {n: v for n, v in values.items() if n not in group or v not in (None, [])}
            for name in _REPEATED.keys() & given:
                given[name] = _pairs(flag(name), given[name], _REPEATED[name])
            if "ranges" in given:
                given["ranges"] = {n: numbers("--range", x) for n, x in given["ranges"].items()}
            command(**given)

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _pairs(option: str, items: list[str], form: str) -> dict[str, str]:
    """Read the items of a repeated option, each NAME=VALUE, as a dictionary."""
    for item in items:
        if "=" not in item:
            raise InputError(f"{option} is {item!r}; write it as {form}.")
    return {name.strip(): value for name, _, value in (item.partition("=") for item in items)}


def open_run(run: Path) -> "lvgp.Posterior":
    """Load the run that an argument names, and say its warnings."""
    posterior = lvgp.load(run)
    say_warnings(posterior)
    return posterior


def numbers(option: str, text: str | None, *, may_be_percent: bool = False) -> list[float] | None:
    """Read an option's comma list of numbers."""

    def number(item: str) -> float:
        is_percent = may_be_percent and item.rstrip().endswith("%")
        return float(item.rstrip()[:-1]) / 100 if is_percent else float(item)

    try:
        return None if text is None else [number(item) for item in text.split(",")]
    except ValueError:
        raise InputError(f"{option} is {text!r}; give numbers between commas.") from None
