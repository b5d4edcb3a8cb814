"""The commands whose keys and columns are pinned. RUN and SERIES stand for stored files."""

import json

COMMANDS = {
    "quotes": "quotes chain.csv",
    "fit": "fit chain.csv -o run.nc --method laplace --strike-knots 12",
    "price": "price RUN contracts.csv",
    "surface": "surface RUN --maturities 0.5 --strikes 4000",
    "compare": "compare chain.csv --kernels matern32 --strike-knots 12",
    "vix of quotes": "vix chain.csv",
    "vix of a run": "vix RUN",
    "exotic": "exotic RUN vanilla --maturity 0.5 --strike 4000 --draws 2 --paths 64 --steps 4",
    "track": "track chain.csv -o SCRATCH --method laplace --strike-knots 12 --draws 50",
    "forecast": "forecast SERIES --days 7 --draws 32",
    "backtest": "backtest SERIES --steps 1 --draws 32",
    "smile": "smile RUN --maturities 0.5",
    "density": "density RUN --maturities 0.5",
    "value": "value RUN book.csv --draws 2",
    "validate": "validate chain.csv --method laplace --strike-knots 12",
}


def json_keys(text):
    """Nested keys as dotted paths. Counts by reason are data, so their keys are left out."""

    def walk(node, path):
        if isinstance(node, list):
            return walk(node[0], path) if node and path != "unreached." else []
        if not isinstance(node, dict) or path in ("dropped.", "left_out."):
            return []
        return [key for n, x in node.items() for key in (path + n, *walk(x, f"{path}{n}."))]

    return walk(json.loads(text), "")


def plain_keys(text):
    """A table's columns, or the keys of `key: value` lines."""
    lines = text.splitlines()
    return [line.split(": ")[0] for line in lines] if ": " in lines[0] else lines[0].split(",")
