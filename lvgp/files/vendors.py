"""Where a vendor departs from the usual meaning of a header. Each vendor is one record."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple


class Vendor(NamedTuple):
    """How one vendor's files are known, and what they do in their own way."""

    name: str
    signature: tuple[str, ...]
    """Headers, as `vocabulary.key` writes them, that together mark its files."""
    columns: Mapping[str, str] = MappingProxyType({})
    """The name of each header that it uses in its own way; empty for one to pass over."""
    units: Mapping[str, str] = MappingProxyType({})
    """The usual unit of a column. The quotes can still overrule it."""
    exchange: str = ""
    date_order: str | None = None


VENDORS = (
    Vendor("OptionMetrics", ("cpflag", "strikeprice"), units={"strike": "thousandths"}),
    Vendor("ThetaData", ("msofday", "right"), units={"strike": "thousandths"}, exchange="us"),
    Vendor("Bybit", ("bid1price", "ask1price"), units={"price": "currency"}),
    Vendor(
        "Schwab", ("putcall", "quotetimeinlong"), units={"rate": "percent", "dividend": "percent"}
    ),
    Vendor("Tradier", ("biddate", "rootsymbol"), {"tradedate": "last_trade", "type": ""}),
    Vendor(
        "Wind",
        ("lasttradedate", "expiredate", "callput"),
        {"lasttradedate": "expiry", "expiredate": "days", "uscode": "underlying"},
    ),
    Vendor("Bloomberg", ("ivm", "volm"), units={"rate": "percent"}),
    Vendor("Barchart", ("midpoint", "openint", "strike"), {"moneyness": "", "price": "spot"}),
    Vendor("ORATS", ("stkpx", "cbidpx"), exchange="us", date_order="mdy"),
    Vendor("NSE", ("strikeprice", "underlyingvalue", "bidqty"), exchange="nse"),
    Vendor(
        "Binance",
        ("exerciseprice", "strikeprice", "closetime"),
        {"exerciseprice": "index", "closetime": "last_trade", "amount": ""},
        {"price": "currency"},
    ),
    Vendor("Databento", ("tsrecv", "tsevent"), {"price": "last"}),
    Vendor("TAIFEX", ("契約", "履約價"), exchange="taifex"),
    Vendor("KRX", ("basdd", "isunm"), {"basdd": "date"}, exchange="krx"),
    Vendor("NSE's bhavcopy", ("optiontyp", "settlepr"), exchange="nse"),
)
UNKNOWN = Vendor("", ())


def vendor_of(keys: Collection[str]) -> Vendor:
    return next((v for v in VENDORS if all(mark in keys for mark in v.signature)), UNKNOWN)
