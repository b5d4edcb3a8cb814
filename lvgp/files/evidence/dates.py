"""Find the columns of the quotes' time and of the expiries."""

import pandas as pd

from lvgp.files.dates import contract_month, find_order, parse_stamps
from lvgp.files.evidence.search import MOSTLY, Search
from lvgp.files.numbers import number

# Parts of headers.
_DATE = r"\bdate|date\b|datum|fecha|日期?$|일자?$"
_STAMP = rf"{_DATE}|time|stamp|updat|as ?of|\b(ts|t|dt|dd|day|data)\b"
_LIVE_STAMP = r"quote|recv|snap|updat"
_EXPIRY = r"exp|matur|\bdue\b|venc|deliv|verf|echea|scad|到期|満期|만기"
_LAST_TRADE = r"last ?trad"  # Either a contract's last day, or its latest trade.
_MONTH = rf"{_EXPIRY}|month|contract|月|월"
_NO_STAMP = rf"{_EXPIRY}|last|list|div|earn|first|issue|start|open|prev|creat|settle|end\b"
_NO_EXPIRY = r"\bfut|\bund|div|earn|settle|pay"
_ROWS_IN_A_SNAPSHOT = 5
_LARGEST_SERIAL = 80_000


def _stamps(search: Search, column: int) -> pd.Series | None:
    """Return a column's dates, or None if it holds something else."""
    cells = search.filled(column)
    if cells.empty:
        return None
    # A volume or a price can look like a spreadsheet's date, and a large one like a clock's count.
    value = number(cells.iloc[0])
    hints = _DATE if value < _LARGEST_SERIAL else f"{_STAMP}|{_LAST_TRADE}"
    is_written_out = 19_500_101 <= value <= 22_000_101
    if value > 0 and not (is_written_out or search.header_has(column, f"{hints}|{_EXPIRY}")):
        return None
    order = find_order([cells]) or "dmy"
    try:
        if parse_stamps(cells.head(3), order)["stamp"].isna().all():
            return None
        stamps = parse_stamps(cells, order)["stamp"]
    except ValueError:
        return None
    return stamps.dropna() if stamps.notna().mean() > MOSTLY else None


def _dated(search: Search, columns: list[int]) -> dict[int, pd.Series]:
    return {c: stamps for c in columns if (stamps := _stamps(search, c)) is not None}


def find_stamp(search: Search, has_dated_title: bool) -> None:
    """Find the column that holds the quotes' date or time."""
    if search.has("date", "stamp"):
        return
    for column, stamps in _dated(search, search.free(_DATE, _NO_STAMP)).items():
        if stamps.nunique() == 1:
            return search.take("date", column, "it holds one date, and its header suggests so")
    if has_dated_title or search.has("quote_time", "last_trade"):
        return
    dated = _dated(search, search.free(unless=_NO_STAMP))
    named = [column for column in dated if search.header_has(column, _STAMP)]
    if not search.has("expiry", "maturity", "symbol") and not search.free(_EXPIRY):
        # One of these must be the expiry, and that is not the earliest.
        first = min((stamps.min().normalize() for stamps in dated.values()), default=None)
        named = [column for column in named if dated[column].min().normalize() == first]
    if named:
        column = max(named, key=lambda c: (search.header_has(c, _LIVE_STAMP), dated[c].max()))
        if len(dated[column]) >= _ROWS_IN_A_SNAPSHOT * dated[column].nunique():
            return search.take("date", column, "it holds dates, which many rows share")
        return search.take("quote_time", column, "it holds each quote's time; the latest counts")
    earliest = min(dated, key=lambda column: dated[column].min(), default=None)
    if earliest is not None and dated[earliest].nunique() == 1:
        search.take("date", earliest, "it holds one date, before all others", is_sure=False)


def find_expiry(search: Search) -> None:
    """Find the column of expiries or of contract months."""
    if search.has("expiry", "maturity") or (search.symbols["expiry"] != "").any():
        return
    dated = _dated(search, search.free(unless=_NO_EXPIRY))
    quoted = search.first("date", "quote_time")
    today = None if quoted is None else _stamps(search, quoted)
    later = [column for column in dated if today is None or dated[column].max() > today.max()]
    named = [column for column in dated if search.header_has(column, _EXPIRY)]
    if named := named or [column for column in later if search.header_has(column, _LAST_TRADE)]:
        first = min(named, key=lambda column: dated[column].max())
        return search.take("expiry", first, "it holds dates, and its header suggests so")
    if later:
        is_sure = search.has("date", "quote_time") and len(later) == 1
        is_sure &= dated[later[0]].nunique() > 1
        return search.take("expiry", later[0], "it alone holds dates after the quotes'", is_sure)
    for column in search.free():
        cells = search.filled(column).head(20)
        if len(cells) and all(map(contract_month, cells)):
            is_sure = search.header_has(column, _MONTH)
            return search.take("expiry", column, "it holds contract months", is_sure)
