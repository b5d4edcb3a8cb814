"""Make the references of commands, contracts and markets from the code.

MkDocs loads this file as a hook, and gets the commands from it. The two short tables are committed,
so that they can be read without building the manual. `python -m docs.examples` writes them.
"""

import inspect
from pathlib import Path

import typer

from lvgp.cli.main import app
from lvgp.contracts.base import CONTRACTS
from lvgp.contracts.catalogue import contract_names
from lvgp.venues.record import MARKETS

NOTE = "<!-- Written by docs/reference.py. -->"


def on_page_markdown(markdown, page, **_):
    """Add every command to the page that introduces them."""
    is_commands = page.file.src_uri == "reference-commands.md"
    return f"{markdown}\n{command_sections()}" if is_commands else markdown


def command_sections():
    parts = []
    for name, command in typer.main.get_command(app).commands.items():
        options = [p for p in command.params if p.param_type_name == "option"]
        arguments = [p.name.upper() for p in command.params if p not in options]
        parts += [f"## {name}", f"`{' '.join(['lvgp', name, *arguments])}`", command.help]
        rows = []
        for option in options:
            default = "" if option.default in (None, False) else f"  [default: {option.default}]"
            text = f"{option.help or ''}{default}".replace("  [default: ", " Default: ").rstrip("]")
            rows.append(f"| `{', '.join(option.opts + option.secondary_opts)}` | {text.strip()} |")
        parts.append("\n".join(["| option | meaning |", "|---|---|", *rows]))
    return "\n\n".join(parts) + "\n"


def contracts_page():
    methods = {
        "forward": "the forward equation, and the backward one for early exercise",
        "backward": "the backward equation",
        "paths": "Monte Carlo",
    }
    kinds = {
        "schedule": "[dates](contracts.md#dates)",
        "levels": "number or list",
        "bool": "true or false",
    }
    kinds |= {"float": "number", "int": "count", "str": "word"}
    parts = [NOTE, "# Contract reference", "Terms in bold are required."]
    for name in contract_names():
        kind = CONTRACTS[name]
        summary = inspect.cleandoc(kind.__doc__).partition("Args:")[0].strip()
        rows = [
            "| {0}`{1}`{0} | {2} | {3} |".format(
                "**" * x.is_required, term, kinds.get(x.kind, x.kind), x.meaning
            )
            for term, x in kind.terms().items()
        ]
        parts += [
            f"## {name}",
            summary,
            f"It is `lvgp.{kind.__name__}`, and is priced by {methods[kind.priced_by]}.",
        ]
        parts.append("\n".join(["| term | kind | meaning |", "|---|---|---|", *rows]))
    return "\n\n".join(parts) + "\n"


def markets_page():
    rows = []
    for market in MARKETS:
        names = [*market.tickers, *(f"({code})" for code in market.codes)]
        names += ["the exchange's others"] * market.is_default
        settles = market.settlement or "not known"
        if market.morning_roots:
            settles += f"; {', '.join(market.morning_roots)} at the open"
        rules = [f"`{x}`" + f" from {since}" * bool(since) for since, x in market.expiry_rules]
        others = [f"{session.start} to {session.end}" for session in market.other_sessions]
        hours = [" to ".join(market.hours or ()) or "the calendar's", *others]
        notes = ["on futures"] * market.is_on_futures + ["margined"] * market.is_margined
        notes += ["in coin"] * market.is_in_coin
        notes += [f"in 1/{market.price_fraction}"] * bool(market.price_fraction)
        cells = [market.name, " ".join(names), market.calendar, ", ".join(hours), ", ".join(rules)]
        cells += [settles, market.exercise or "by the quotes", ", ".join(notes), market.source]
        rows.append(f"| {' | '.join(cells)} |")
    header = "| market | names | calendar | hours | expiry | settles | exercise | prices | source |"
    intro = "A name in brackets counts only [once its exchange is known](markets.md)."
    table = "\n".join([header, "|---" * 9 + "|", *rows])
    return "\n\n".join([NOTE, "# Market reference", intro, table]) + "\n"


TABLES = {"reference-contracts.md": contracts_page, "reference-markets.md": markets_page}


def write_tables():
    for file, make in TABLES.items():
        Path(__file__).with_name(file).write_text(make(), encoding="utf-8")
