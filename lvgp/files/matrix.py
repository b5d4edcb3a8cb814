"""Unfold an implied-vol matrix into a long table."""

import re

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.dates import find_order, is_date, parse_date, parse_dates
from lvgp.files.numbers import Numbers, has_percent_sign, in_percent, number, tenor
from lvgp.files.titles import line
from lvgp.files.vocabulary import meaning, unit_of, words
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given

_TIME_WORDS = {
    "t",
    "maturity",
    "maturities",
    "expiry",
    "expiries",
    "tenor",
    "term",
    "days",
    "years",
}
_STRIKE_WORDS = {"k", "strike", "strikes", "moneyness"}
_TENOR_IN_TEXT = re.compile(r"(?<![^\W_])\d+ ?[A-Za-z]+(?![^\W_])")
_STEEPEST_SKEW = 6.0
"""Vols that only fall, or only rise, across one expiry differ by less than this factor."""
_FEWEST_DAILY = 8  # So many rows of dates in a row, without a long gap, are a history of quotes.
_LONGEST_HOLIDAY = pd.Timedelta(days=5)
"""No grid of expiries has so many rows without a longer gap."""


def _is_time(cell: Given) -> bool:
    """Return whether a label can only be a time. A plain number could be a strike too."""
    if np.isfinite(number(cell)) and number(cell) < 19500101:
        return False
    return bool(np.isfinite(tenor(cell))) or is_date(cell)


def _is_label(cell: Given) -> bool:
    """Return whether a cell could label a row or a column of a matrix."""
    return bool(np.isfinite(number(cell))) or _is_time(cell) or str(cell).upper() == "ATM"


def unfold_matrix(
    cells: pd.DataFrame, sheet_name: str, options: ReadOptions
) -> tuple[int, pd.DataFrame] | None:
    """Return the position of the matrix's first row, and its cells as a long table."""
    for position in range(min(len(cells) - 1, 30)):
        body = cells.iloc[position + 1 :]
        used = [column for column in body.columns if (body[column] != "").any()]
        row = cells.iloc[position]
        across = [column for column in used[1:] if row[column] != ""]
        if not across or not all(_is_label(row[column]) for column in across):
            continue
        labelled = body[used[0]].map(_is_label).astype(bool)
        # A title such as "Spot, 100" also has a label, but over few of the columns.
        if not labelled.iloc[0] or len(across) < 0.6 * (len(used) - 1):
            continue
        body = body[labelled | (body[across] != "").any(axis=1)]
        corner = row[used[0]]
        if _is_label(corner) and number(corner) != 0:
            return None
        long = _unfold(corner, body[used[0]], row[across], body[across], options)
        if _is_history(corner, body[used[0]], options):
            titles = [sheet_name, *map(line, cells.iloc[:position].to_numpy())]
            long = _as_history(long, " ".join(titles))
        return position, long
    return None


def _is_history(corner: Given, down: pd.Series, options: ReadOptions) -> bool:
    """Return whether the rows are the dates of quotes, and not expiries."""
    if _TIME_WORDS & set(words(corner)) or not all(map(is_date, down)):
        return False
    if 0 < number(down.iloc[0]) < 19500101:  # Strikes, which a spreadsheet's dates resemble.
        return False
    order = options.date_order or find_order([down]) or "dmy"
    days = parse_dates(down, order).dropna().sort_values()
    is_daily = len(days) >= _FEWEST_DAILY and days.diff().max() <= _LONGEST_HOLIDAY
    is_called_so = (found := meaning(corner)) is not None and found.name == "date"
    given = parse_date(options.date or "", order)
    return is_daily or (is_called_so and days.min() < given)


def _as_history(long: pd.DataFrame, titles: str) -> pd.DataFrame:
    """Take a long table's times for dates of quotes, at the one tenor that the titles name."""
    tenors = {text.upper() for text in _TENOR_IN_TEXT.findall(titles) if np.isfinite(tenor(text))}
    if len(tenors) != 1:
        raise InputError(
            "The rows of this grid are the dates of quotes, and it names no tenor; write one, such "
            "as 1M, in the sheet's name or in a title."
        )
    long = long.assign(tenor=tenors.pop()).set_axis(range(4), axis=1).astype(object)
    long.iloc[0, [0, 3]] = "date", "tenor"
    return long


def _unfold(
    corner: Given, down: pd.Series, across: pd.Series, values: pd.DataFrame, options: ReadOptions
) -> pd.DataFrame:
    """Return a matrix as a table with a header, and one vol or price in each row."""
    read = Numbers([down, across, values.iloc[:, 0]], options.decimal)
    rows_are_time = _rows_are_time(corner, down, across, read, options)
    lines = np.repeat(down.index, len(across))
    grid = np.repeat(down.to_numpy(), len(across)), np.tile(across.to_numpy(), len(down))
    time, strike = grid if rows_are_time else grid[::-1]
    labels = across if rows_are_time else down
    hints = words(corner)
    of_forward = bool({"f", "fwd", "forward"} & set(hints))
    relative = "moneyness" in hints or re.search(r"\bk (s|f)\b", " ".join(hints)) is not None
    relative = relative or has_percent_sign(labels)
    levels = in_percent(labels, read(labels))
    relative = relative or are_moneyness(levels, options.spot)
    at_the_money = options.spot if not relative else 100.0 if levels.median() > 10 else 1.0
    strikes = [at_the_money if str(cell).upper() == "ATM" else cell for cell in strike]
    unit = next((u for u in ("days", "weeks", "months") if u in hints or u == unit_of(corner)), "")
    header = [
        unit or "maturity",
        "strike" if not relative else "K/F" if of_forward else "moneyness",
    ]
    long = pd.DataFrame({0: time, 1: strikes, 2: values.to_numpy().ravel()}, lines, dtype=object)
    by_strike = np.array([read(values[column]) for column in values])
    by_strike = (by_strike.T if rows_are_time else by_strike)[:, np.argsort(levels.to_numpy())]
    header.append("price" if _are_prices(by_strike, hints) else "implied_vol")
    title = pd.DataFrame([header], index=[0], dtype=object)
    return pd.concat([title, long[long[2] != ""]])


def _are_prices(by_strike: NDArray, hints: list[str]) -> bool:
    """Return whether a grid holds prices, which move with the strike more than any skew."""
    rows = [row[row > 0] for row in by_strike if (row > 0).sum() > 2]
    steps = np.concatenate([np.zeros(0), *map(np.diff, rows)])
    if not len(steps) or max((steps < 0).mean(), (steps > 0).mean()) < 0.9:
        return False
    is_called_so = bool({"price", "prices", "premium"} & set(hints)) and "strike" not in hints
    return is_called_so or max(row.max() / row.min() for row in rows) > _STEEPEST_SKEW


def are_moneyness(levels: pd.Series, spot: float | None) -> bool:
    """Return whether labels lie around 1 or 100, while the spot lies elsewhere."""
    low = levels.min()
    high = levels.max()
    return any(
        0.05 * unit <= low <= unit <= high <= 5 * unit
        and (unit == 1 if spot is None else not low / 1.2 < spot < high * 1.2)
        for unit in (1.0, 100.0)
    )


def _rows_are_time(
    corner: Given, down: pd.Series, across: pd.Series, read: Numbers, options: ReadOptions
) -> bool:
    """Return whether a matrix's rows are maturities, by the first clue that tells."""
    if options.matrix_rows:
        return options.matrix_rows == "maturity"
    for evidence in (
        [any(map(_is_time, axis)) for axis in (down, across)],
        [has_percent_sign(axis) for axis in (across, down)],
        [read(axis).max() <= MAX_MATURITY for axis in (down, across)],
        # Moneyness stays within a few times one, while maturities start near zero or run long.
        [not (read(axis).between(0.3, 2.5).all()) for axis in (down, across)],
    ):
        if evidence[0] != evidence[1]:
            return bool(evidence[0])
    named = [word in _TIME_WORDS for word in words(corner) if word in _TIME_WORDS | _STRIKE_WORDS]
    if named:
        return named[0]
    raise MendableError(
        "The rows of this matrix may be maturities or strikes",
        [Remedy({"matrix_rows": axis}) for axis in ("maturity", "strike")],
    )
