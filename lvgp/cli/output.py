"""Results go to stdout, and everything else to stderr."""

import json
import math
import re
import sys
from collections.abc import Iterable, Iterator

import lvgp
from lvgp.notes import Note, WarningNote
from lvgp.runtime import safe_csv
from lvgp.untyped import Foreign, JsonObject, JsonValue

_NAMED_QUOTES = 5


def say(message: str) -> None:
    """Print a message on stderr."""
    print(printable(message), file=sys.stderr)


def printable(text: str) -> str:
    """Take out control codes, since a file's own text must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def print_json(content: JsonValue) -> None:
    print(json.dumps(_finite(content), indent=2, default=str, allow_nan=False))


def _finite(content: JsonValue) -> JsonValue:
    """Put None in place of every number that JSON cannot hold."""
    if isinstance(content, dict):
        return {name: _finite(value) for name, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def records(table: Foreign) -> list[JsonObject]:
    """Return a table as JSON's list of rows."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def print_table(table: Foreign, as_json: bool, name: str, **extra: JsonValue) -> None:
    """Print a table as CSV, or as JSON under `name` beside the `extra` keys."""
    if as_json:
        own = {"warnings": table.attrs["warnings"]} if "warnings" in table.attrs else {}
        print_json({**extra, **own, name: records(table)})
    else:
        sys.stdout.write(safe_csv(table))


def print_figures(figures: JsonObject, as_json: bool, names: Iterable[str] | None = None) -> None:
    """Print the figures as JSON, or else those in `names` a line each. By default, all."""
    if as_json:
        print_json(figures)
        return
    for name in names or figures:
        value = figures[name]
        for label, item in value.items() if isinstance(value, dict) else [(name, value)]:
            text = f"{item:.8g}" if isinstance(item, float) else json.dumps(item).strip('"')
            print(f"{label}: {text}")


def print_fit(figures: JsonObject, as_json: bool, names: Iterable[str]) -> None:
    """Print a verdict for a person at a terminal, or for a pipe the figures in `names`."""
    if as_json or not sys.stdout.isatty():
        print_figures(figures, as_json, names)
    else:
        print("\n".join(_verdict(figures)))


def _verdict(figures: JsonObject) -> Iterator[str]:
    """Yield the lines of that verdict."""
    yield (
        f"Fitted {figures['quotes_used']:,} quotes at {figures['expiries']} expiries in "
        f"{figures['seconds']:.0f} s."
    )
    error = f"The implied-vol error is {100 * figures['implied_vol_rmse']:.2f} points."
    inside = figures["inside_spread"]
    yield error if inside is None else f"{inside:.1%} price inside the spread. {error}"
    if figures["poor_expiries"]:
        yield f"The fit FAILED at {figures['poor_expiries']} expiries: do not rely on it there."
    if figures["converged"]:
        yield f"Converged: R-hat {figures['max_rhat']:.3f}, bulk ESS {figures['min_ess_bulk']:.0f}."
    elif figures["converged"] is None:
        yield "The bands are the Laplace approximation; MCMC checks them."
    else:
        yield "NOT converged: do not rely on the bands."
    if "report" in figures:
        yield (
            f"The 90% bands hold {figures['true_price_coverage_90']:.0%} of the true prices and "
            f"{figures['true_local_vol_coverage_90']:.0%} of the true local vols."
        )
        yield f"Open {figures['report']}."


def say_assumptions(notes: Iterable[Note]) -> None:
    """Say each of a reading's notes, as an assumption or a warning."""
    for note in notes:
        say(note if isinstance(note, WarningNote) else f"Assumed: {note}")


def say_reading(quotes: "lvgp.Quotes") -> None:
    """Say what was assumed of a chain, and what was dropped and kept."""
    reading = quotes.reading
    say_assumptions(reading.notes)
    for reason, count in reading.drop_counts.items():
        say(f"Dropped {count:,}: {reason}")
    expiries = quotes["maturity"].nunique()
    say(f"Kept {len(quotes):,} of {reading.quotes_read:,} quotes, at {expiries} expiries.")


def say_fit(posterior: "lvgp.Posterior") -> None:
    """Say what a fit left out, missed and found."""
    for reason, count in posterior.record["left_out"].items():
        say(f"Not fitted, {count:,}: {reason}")
    unreached = posterior.unreached()
    if len(unreached):
        say(f"The fit cannot reach {len(unreached):,} quotes. The furthest:")
    for row in unreached.head(_NAMED_QUOTES).itertuples():
        say(
            f"  {row.type} {row.strike:g} at {row.maturity:.4f} years: "
            f"quoted {row.price:.6g}, fitted {row.model_price:.6g}"
        )
    say_findings(posterior)
    if posterior.record["converged"]:
        say(f"Converged after {posterior.record['draws']:,} draws a chain.")
    say_warnings(posterior)


def say_warnings(result: "lvgp.Posterior | lvgp.Series") -> None:
    for message in result.warnings():
        say(f"Warning: {message}")


def say_findings(posterior: "lvgp.Posterior") -> None:
    """Say what a fit learnt of events, early exercise and dividends."""
    for event in posterior.record["events"]:
        span = [event[f"{end}_date"] or f"{event[end]:.4f} years" for end in ("start", "end")]
        kind = "The event" if event["known"] else "An implied event"
        say(f"{kind} between {span[0]} and {span[1]} has a move of {event['implied_move']:.1%}.")
    if (share := posterior.record.get("exercise_share", 1.0)) < 1:
        say(
            "Parity across strikes disproves local vol's premium for early exercise. Premiums lie "
            f"{share:.0%} of the way to it from a flat vol's."
        )
    if posterior.record.get("dividend_form") == "proportional":
        say("Implied vols do not jump at ex-dates, so dividends are taken as a share of the spot.")
    for step in posterior.record["forward_steps"]:
        say(
            f"The forward steps down by {step['amount']:.3g} between {step['start']:.4f} and "
            f"{step['end']:.4f} years, as a dividend would make it."
        )


def say_models(models: list[JsonObject]) -> None:
    """Say each model's value, and how closely it reprices the quotes."""
    for model in models:
        say(
            "{name}: {value:.6g} +- {error:.2g}, and it reprices the quotes within ".format(**model)
            + f"{100 * model['repricing_error']:.2f} vol points."
        )
