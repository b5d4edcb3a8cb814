"""Find the columns of the spot, and of the quotes themselves."""

from lvgp.files.evidence.contracts import STRIKE
from lvgp.files.evidence.search import NO_PRICE, Search
from lvgp.files.vocabulary import VALUES

# Parts of headers.
_SPOT = r"\bund|\bul\b|spot|stock|index|\bfut|标的|標的|기초"
_PRICES = {
    "bid": r"bid|\bbp\b|[买買].*[价價]|매수",
    "ask": r"ask|offer|\bap\b|[卖賣].*[价價]|매도",
    "settlement": r"settl|[结結]算|정산",
    "last": r"last|clos|\bcls|ltp|종가|현재가",
    "price": r"price|\bprc|\bpx\b|prem|\bmid|\bmark\b|[价價価]",
}
_IMPLIED_VOL = r"\bimp.*vol|\biv\b|ivol|[隐隱]含|내재"
_NO_PREMIUM = f"{NO_PRICE}|{_SPOT}|{STRIKE}"
_BEYOND_THE_STRIKES = 1.2
"""A spot lies among the strikes, or within this factor of them."""
_STEADY = 0.2
"""It scatters by less than this share of the strikes' own scatter."""
_WIDEST_SPREAD = 0.3
"""As a share of the ask, for a chain's middle quote."""


def find_spot(search: Search) -> None:
    """Find a column that holds one level among the strikes."""
    if search.has("spot", "index", "forward", "spot_bid"):
        return
    strikes = search.strikes
    low = strikes.min() / _BEYOND_THE_STRIKES
    high = strikes.max() * _BEYOND_THE_STRIKES
    for column in search.free(_SPOT, f"{NO_PRICE}|bid|ask|div|exp"):
        values = search.numbers(column).dropna()
        if low < values.median() < high and values.std() < _STEADY * strikes.std():
            why = "it is one level among the strikes, and its header suggests so"
            return search.take("spot", column, why)


def find_values(search: Search) -> None:
    """Find the columns of bids and asks, or else of prices or implied vols."""
    if not (search.has("bid") and search.has("ask")):
        _take_prices(search, "bid", "ask")
    if search.has("bid", "price", "mid", "settlement"):
        return
    _take_prices(search, "settlement", "last", "price")
    vols = [c for c in search.free(_IMPLIED_VOL, "bid|ask") if (search.numbers(c) > 0).any()]
    if vols and not search.has("implied_vol"):
        search.take("implied_vol", vols[0], "it holds numbers, and its header suggests so")
    if not search.has(*VALUES):
        _guess_prices(search)


def _take_prices(search: Search, *names: str) -> None:
    why = "it moves with the strike as a price does, and its header suggests so"
    for name in names:
        # A second last price, say, must not pass for a plain one.
        barred = _NO_PREMIUM + (f"|{_PRICES['last']}|bid|ask" if name == "price" else "")
        for column in search.free(_PRICES[name], barred):
            if (name, search.side_of(column)) not in search.found and search.is_price(column):
                search.take(name, column, why)


def _guess_prices(search: Search) -> None:
    """Guess from the cells alone which columns are prices, as advice for a refusal."""
    prices = [column for column in search.free(unless=_NO_PREMIUM) if search.is_price(column)]
    for bid, ask in ((a, b) for a in prices for b in prices if abs(a - b) == 1):
        spreads = (1 - search.numbers(bid) / search.numbers(ask)).dropna()
        if (spreads >= 0).all() and spreads.median() < _WIDEST_SPREAD:
            search.take("bid", bid, "it is a price just under its neighbour", is_sure=False)
            return search.take("ask", ask, "it is a price just over its neighbour", is_sure=False)
    if prices and not search.has("last"):
        search.take("price", prices[0], "it moves with the strike as a price does", is_sure=False)
