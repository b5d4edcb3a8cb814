"""One synthetic chain, written afresh in each vendor's layout, must read as the same market."""

import json

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import DATE, MARKET, chain

LONG = (
    chain(both_sides=True, strikes=13, spread=0.001)
    .drop(columns=["rate", "dividend"])
    .round({"bid": 2, "ask": 2})
)
LONG["expiry"] = DATE + pd.to_timedelta((365 * LONG["maturity"]).round(), "D")


def occ(row, root="SPXW"):
    return f"{root}{row.expiry:%y%m%d}{row.type[0].upper()}{round(row.strike * 1000):08}"


def pairs():
    ordered = LONG.sort_values(["maturity", "strike"])
    calls, puts = (ordered[ordered["type"] == side].itertuples() for side in ("call", "put"))
    return zip(calls, puts, strict=True)


def cboe_old():
    def side(q):
        letter = chr(ord("A") + q.expiry.month - 1 + 12 * (q.type == "put"))
        name = f"{q.expiry:%y %b} {q.strike:.2f} (SPXW{q.expiry:%y%d}{letter}{q.strike:g}-E)"
        return f"{name},0.0,0.0,{q.bid},{q.ask},0,0,"

    head = "SPX (S&P 500 INDEX),4000.00,+1.5,\nJan 10 2024 @ 16:15 ET,\n"
    head += "".join(f"{name},Last Sale,Net,Bid,Ask,Vol,Open Int," for name in ("Calls", "Puts"))
    return "\n".join([head, *(side(call) + side(put) for call, put in pairs())])


def cboe_new():
    head = "\nS&P 500 INDEX,Last: 4000,Change: 2\n"
    head += '"Date: January 10, 2024 at 6:02 PM EST",Bid: 3990,Ask: 4011\n'
    head += "Expiration Date,Calls,Bid,Ask,IV,Strike,Puts,Bid,Ask,IV"
    rows = (
        f"{c.expiry:%a %b %d %Y},{occ(c)},{c.bid},{c.ask},0,{c.strike},{occ(p)},{p.bid},{p.ask},0"
        for c, p in pairs()
    )
    return "\n".join([head, *rows])


def cboe_json():
    options = [{"option": occ(q), "bid": q.bid, "ask": q.ask} for q in LONG.itertuples()]
    return json.dumps(
        {"timestamp": "2024-01-11 02:00:00", "data": {"options": options, "current_price": 4000}}
    )


def options_dx():
    head = "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], "
    head += "[C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]"
    rows = (
        f"2024-01-10, 4000, {c.expiry:%Y-%m-%d}, {c.bid}, {c.ask}, {c.strike}, {p.bid}, {p.ask}"
        for c, p in pairs()
    )
    return "\n".join([head, *rows])


def _table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def option_metrics():
    return _table(
        date=20240110,
        exdate=LONG["expiry"].dt.strftime("%Y%m%d"),
        cp_flag=LONG["type"].str[0].str.upper(),
        strike_price=(1000 * LONG["strike"]).astype(int),
        best_bid=LONG["bid"],
        best_offer=LONG["ask"],
    )


def data_shop():
    return _table(
        quote_date="2024-01-10",
        expiration=LONG["expiry"],
        strike=LONG["strike"],
        option_type=LONG["type"].str[0],
        bid_1545=LONG["bid"],
        ask_1545=LONG["ask"],
        underlying_bid_1545=3999.5,
        underlying_ask_1545=4000.5,
    )


def yfinance():
    symbols = [occ(q) for q in LONG.itertuples()]
    return _table(
        contractSymbol=symbols,
        lastTradeDate="2024-01-10 21:00:00+00:00",
        lastPrice=1.0,
        bid=LONG["bid"],
        ask=LONG["ask"],
    )


def deribit():
    forward = MARKET.forward(LONG["maturity"])
    coin = np.exp(MARKET.rate * LONG["maturity"]) / forward
    names = [f"BTC-{q.expiry:%d%b%y}-{q.strike:g}-{q.type[0]}".upper() for q in LONG.itertuples()]
    return _table(
        timestamp="2024-01-10 08:00:00",
        instrument_name=names,
        bid_price=LONG["bid"] * coin,
        ask_price=LONG["ask"] * coin,
        underlying_price=forward,
    )


@pytest.mark.parametrize(
    "layout",
    [cboe_old, cboe_new, cboe_json, options_dx, option_metrics, data_shop, yfinance, deribit],
)
def test_vendor_layouts_give_the_true_forwards_and_vols(layout, tmp_path):
    (tmp_path / "chain.txt").write_text(layout())
    quotes = lvgp.read_quotes(tmp_path / "chain.txt")
    assert len(quotes) == len(LONG) and (quotes["date"] == DATE).all()
    np.testing.assert_allclose(quotes["forward"], MARKET.forward(quotes["maturity"]), rtol=2e-4)
    truth = MARKET.implied_vol(quotes["maturity"], quotes["strike"])
    assert (quotes["implied_vol"] - truth).abs().median() < 5e-4


def test_nse_takes_its_expiry_from_the_name_and_asks_for_the_date(tmp_path):
    rows = [
        f'"{c.bid:,}","{c.ask:,}","{c.strike:,}",{p.bid},{p.ask},-'
        for c, p in pairs()
        if c.maturity == 1
    ]
    file = tmp_path / "option-chain-ED-NIFTY-09-Jan-2025.csv"
    file.write_text("\n".join(["CALLS,,PUTS", "BID,ASK,STRIKE,BID,ASK,OI", *rows]))
    with pytest.raises(lvgp.InputError, match="`date"):
        lvgp.read_quotes(file)
    quotes = lvgp.read_quotes(file, date="2024-01-10")
    assert len(quotes) == 26 and quotes["forward"][0] == pytest.approx(
        MARKET.forward(1.0), rel=3e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("percent", [1, 100])
@pytest.mark.parametrize("times", [["3M", "1Y"], [0.25, 1.0], ["2024-04-10", "2025-01-09"]])
@pytest.mark.parametrize("strikes", [[180, 200, 220], ["90%", "100%", "110%"]])
def test_matrices_either_way_round(transposed, percent, times, strikes, tmp_path):
    vols = np.array([[0.25, 0.2, 0.18], [0.24, 0.21, 0.19]])
    matrix = pd.DataFrame(percent * vols, times, strikes)
    (matrix.T if transposed else matrix).to_csv(tmp_path / "vols.csv")
    quotes = lvgp.read_quotes(tmp_path / "vols.csv", spot=200, date="2024-01-10")
    np.testing.assert_allclose(quotes["implied_vol"], vols.ravel(), rtol=1e-6)
    np.testing.assert_allclose(quotes["strike"], [180, 200, 220] * 2)
    np.testing.assert_allclose(quotes["maturity"].unique(), [0.25, 1], atol=1e-3)


def test_column_mends_an_unknown_header():
    table = chain().rename(columns={"strike": "Lösenpris"})
    with pytest.raises(lvgp.InputError, match=r'`column=\{"strike"'):
        lvgp.read_quotes(table)
    assert lvgp.read_quotes(table, column={"strike": "Lösenpris"}).equals(lvgp.read_quotes(chain()))


def test_a_weekend_stamp_holds_fridays_market(tmp_path):
    (tmp_path / "chain.csv").write_text(cboe_new().replace("January 10", "January 14"))
    assert lvgp.read_quotes(tmp_path / "chain.csv")["date"][0] == pd.Timestamp("2024-01-12")
