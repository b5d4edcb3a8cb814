"""One synthetic market in random layouts, units and languages is read rightly or refused."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import lvgp
from lvgp.files import limits
from lvgp.market.deltas import moneyness_at
from tests.files.test_cases import FOLDER
from tests.support import DATE, MARKET, chain

LONG = chain(both_sides=True, strikes=9, spread=0.002).sort_values(["maturity", "strike", "type"])
NAMES = ["strike", "type", "bid", "ask", "spot", "expiry", "date", "call", "put"]
LANGUAGES = [
    ("utf-8", "Strike Type Bid Ask Spot Expiry Date Call Put"),
    ("gbk", "行权价 期权类型 买价 卖价 标的价格 到期日 日期 认购 认沽"),
    ("cp932", "権利行使価格 種類 買気配 売気配 原資産価格 満期日 取引日 コール プット"),
    ("cp1252", "Ausübungspreis Typ Geld Brief Kassakurs Fälligkeit Datum Kauf Verkauf"),
    ("cp1252", "Prix_d'exercice Sens Demande Offre Cours_du_sous-jacent Échéance Date Call Put"),
    (
        "utf-8",
        "Precio_de_ejercicio Tipo Demanda Oferta Precio_subyacente Vencimiento Fecha Compra Venta",
    ),
    ("utf-16", "Preço_de_exercício Tipo Compra Venda Preço_do_ativo Vencimento Data Call Put"),
]
WIDE_DIGITS = str.maketrans("0123456789.", "".join(map(chr, [*range(0xFF10, 0xFF1A), 0xFF0E])))


def written(language, layout, time, strike_scale, price_scale, spot, delimiter):
    encoding, words = language
    word = {name: text.replace("_", " ") for name, text in zip(NAMES, words.split(), strict=True)}
    days = (365 * LONG["maturity"]).round().astype(int)
    expiry = (DATE + pd.to_timedelta(days, "D")).dt.strftime("%Y-%m-%d")
    table = (
        LONG[["strike", "type", "bid", "ask", *["spot"] * spot]]
        .assign(
            strike=LONG["strike"] * strike_scale,
            bid=LONG["bid"] * price_scale,
            ask=LONG["ask"] * price_scale,
            type=LONG["type"].map(word),
            expiry={"dates": expiry, "days": days, "years": LONG["maturity"]}[
                "dates" if layout == "blocks" else time
            ],
            date="2024-01-10",
        )
        .round(8)
    )
    if layout == "json":
        fields = table.drop(columns=["expiry", "date"]).rename(columns=word)
        groups = [
            {word["expiry"]: t, "options": rows.to_dict("records")}
            for t, rows in fields.groupby(table["expiry"])
        ]
        return json.dumps({word["date"]: "2024-01-10", "result": {"chains": groups}}).encode()
    if layout == "sides":
        calls, puts = (
            table[LONG["type"] == side].reset_index(drop=True) for side in ("call", "put")
        )
        table = pd.concat([calls.drop(columns="type"), puts[["bid", "ask"]]], axis=1)
    options = {"index": False, "sep": delimiter, "decimal": "," if delimiter == ";" else "."}
    if layout == "blocks":
        blocks = [
            f"{t}\n" + rows.drop(columns="expiry").rename(columns=word).to_csv(**options)
            for t, rows in table.groupby("expiry")
        ]
        return "".join(blocks).encode(encoding)
    text = table.rename(columns=word).to_csv(**options)
    return (text.translate(WIDE_DIGITS) if encoding == "cp932" else text).encode(encoding)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("forms") / "chain"

    def read_bytes(content, **options):
        path.write_bytes(content)
        return lvgp.read_quotes(path, **options)

    return read_bytes


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(LANGUAGES),
    st.sampled_from(["long", "sides", "blocks", "json"]),
    st.sampled_from(["dates", "days", "years"]),
    st.sampled_from([(1, 1), (1000, 1), (1, 100), (100, 1)]),
    st.booleans(),
    st.sampled_from(",;\t"),
)
def test_no_form_is_misread(read, language, layout, time, scales, spot, delimiter):
    content = written(language, layout, time, *scales, spot, delimiter)
    try:
        quotes = read(content)
    except lvgp.InputError as error:
        assert scales != (1, 1) and not spot and "_unit" in str(error)
        strike = {1: "currency", 100: "cents", 1000: "thousandths"}[scales[0]]
        quotes = read(
            content, strike_unit=strike, price_unit="cents" if scales[1] > 1 else "currency"
        )
    assert len(quotes) == len(LONG)
    np.testing.assert_allclose(
        quotes[["maturity", "strike", "bid"]], LONG[["maturity", "strike", "bid"]], rtol=1e-5
    )
    assert quotes["type"].tolist() == LONG["type"].tolist()


FILES = [path.read_bytes() for path in sorted(FOLDER.iterdir()) if path.suffix != ".md"]
PIECES = [b"", b'"', b"\n", b",", b"{", b"[]", b"null", b"-", b"1e999", b"0", b"\xff", b"ATM", b"%"]


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.sampled_from(FILES),
    st.lists(
        st.tuples(st.integers(0, 900), st.integers(0, 40), st.sampled_from(PIECES)), max_size=3
    ),
    st.sampled_from([None, 200, 600]),
)
def test_any_damage_gives_quotes_or_an_input_error(read, content, edits, end):
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    try:
        quotes = read(content[:end], rate=0.0)
    except lvgp.InputError as error:
        assert len(str(error)) > 20
    else:
        assert len(quotes) + len(quotes.dropped) == quotes.reading.quotes_read


KEYS = st.sampled_from(
    ["calls", "strike", "bid", "ask", "2025-04-02", "90.0", "data", "expiry", "spot"]
)
LEAVES = st.sampled_from([None, True, 0, 1.5, 100, "x", "2025-04-02", [], {}])


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.recursive(
        LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4)
    )
)
def test_json_of_any_shape_without_a_market_is_refused(read, document):
    with pytest.raises(lvgp.InputError):
        read(json.dumps(document).encode())


def test_tradiers_layout(read):
    options = [
        {"type": "option", "option_type": q.type, "strike": q.strike, "bid": q.bid, "ask": q.ask}
        | {"expiration_date": f"{DATE + pd.Timedelta(days=round(365 * q.maturity)):%Y-%m-%d}"}
        | {"trade_date": 1704380000000, "bid_date": 1704920400000, "root_symbol": "SPXW"}
        | {"greeks": {"mid_iv": 0.2}}
        for q in LONG.itertuples()
    ]
    quotes = read(json.dumps({"options": {"option": options}}).encode())
    assert len(quotes) == len(LONG) and quotes["date"][0] == DATE


def test_expiries_side_by_side_under_two_header_rows(read):
    text = "Strike,2024-02-09,,2024-03-10,\n,Bid,Ask,Bid,Ask\n"
    for k in (3900, 4000, 4100):
        mids = MARKET.price(np.array([30, 60]) / 365, k)
        text += (
            f"{k}," + ",".join(f"{mid + side:.2f}" for mid in mids for side in (-0.5, 0.5)) + "\n"
        )
    quotes = read(text.encode(), date="2024-01-10", spot=4000, rate=0.03, dividend=0.015)
    np.testing.assert_allclose(
        quotes["implied_vol"], MARKET.implied_vol(quotes["maturity"], quotes["strike"]), atol=1e-4
    )
    assert len(quotes) == 6


def test_a_matrix_with_its_market_beside_it(read):
    text = "Date,Tenor,Spot,Rate (%),Forward,90%,100%,110%\n"
    text += "2024-01-10,6M,50,4,50.6,24,20,18\n2024-01-10,1Y,50,4,51.2,23,21,19\n"
    quotes = read(text.encode())
    assert quotes["strike"].tolist() == pytest.approx([45, 50, 55] * 2)
    assert quotes["implied_vol"].tolist() == pytest.approx([0.24, 0.2, 0.18, 0.23, 0.21, 0.19])
    assert quotes.iloc[-1][["forward", "discount"]].tolist() == pytest.approx([51.2, np.exp(-0.04)])


FX = b"Tenor,ATM,25D RR,25D BF\n2Y,12,-2,0.6\n"
FX_TERMS = {"spot": 1.3, "rate": 0.04, "dividend": 0.01}
CONVENTIONS = {
    "spot": "Spot",
    "forward": "Fwd",
    "spot-premium": "PaSpot",
    "forward-premium": "PaFwd",
}


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_strikes_from_deltas_are_quantlibs(read, convention):
    quotes, kind = (
        read(FX, delta_convention=convention, **FX_TERMS),
        getattr(ql.DeltaVolQuote, CONVENTIONS[convention]),
    )
    assert quotes["implied_vol"].tolist() == pytest.approx([0.136, 0.12, 0.116])

    def calculator(side, vol):
        return ql.BlackDeltaCalculator(side, kind, 1.3, np.exp(-0.08), np.exp(-0.02), vol * 2**0.5)

    assert quotes["strike"].tolist() == pytest.approx(
        [
            calculator(ql.Option.Put, 0.136).strikeFromDelta(-0.25),
            calculator(ql.Option.Call, 0.12).atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral),
            calculator(ql.Option.Call, 0.116).strikeFromDelta(0.25),
        ]
    )


def test_a_brokers_strangle_keeps_its_price_under_the_smile(read):
    quotes = read(FX, butterfly="market", **FX_TERMS)
    k = np.array(
        [moneyness_at(delta, 0.126 * 2**0.5, np.exp(-0.02), "spot") for delta in (-0.25, 0.25)]
    )
    smile = np.polyfit(np.log(quotes["strike"] / quotes["forward"]), quotes["implied_vol"], 2)
    flat, skewed = (
        lvgp.black_price(vol, 2, k, forward=1, is_call=k > 1).sum()
        for vol in (0.126, np.polyval(smile, np.log(k)))
    )
    assert skewed == pytest.approx(flat) and np.diff(quotes["implied_vol"][::2]) == pytest.approx(
        -0.02
    )


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        ({"maturity": lambda t: 45 * t["maturity"] + 0.01}, "longest maturity"),
        ({"iv": 0.6}, "own implied vols"),
        ({"bid": lambda t: t["bid"].where(t.index % 3 == 0, 0)}, "quotes are dropped"),
        ({"type": lambda t: t["type"].map({"call": "put", "put": "call"})}, "swapped"),
    ],
)
def test_an_implausible_reading_warns(change, doubt):
    with pytest.warns(lvgp.ReadingWarning, match=doubt):
        lvgp.read_quotes(
            chain(both_sides=True).drop(columns=["rate", "dividend"]).assign(**change),
            maturity_unit="years",
        )


def test_a_high_rate_curve_is_not_taken_for_percent():
    market = lvgp.SyntheticMarket(rate=0.13)
    curve = pd.DataFrame({"date": DATE, "days": [30, 365], "rate": 0.13})
    assert lvgp.read_quotes(chain(market), rate=curve)["discount"].min() == pytest.approx(
        np.exp(-0.13)
    )


def test_all_that_is_missing_is_asked_for_at_once(read):
    with pytest.raises(lvgp.InputError, match=r"`date=.*`spot`"):
        read(b"expiry,strike,type,bid,ask\n2025-04-02,100,call,2,2.1\n2025-04-02,105,call,1,1.1\n")
    with pytest.raises(lvgp.InputError, match="is a PDF"):
        read(b"%PDF-1.7\n\xe2\xe3", encoding="utf-8")


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("chain", content)
    return buffer.getvalue()


def test_sizes_are_limited_at_every_level(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 20_000)
    chain(strikes=60).to_excel(book := io.BytesIO())
    repeated = pd.DataFrame({"strike": pd.Categorical(["x" * 1000] * 500)}).to_parquet()
    for content in (zipped(book.getvalue()), gzip.compress(zipped(b"1,2\n" * 9000)), repeated):
        assert len(content) < 20_000
        with pytest.raises(lvgp.InputError, match="past the limit"):
            read(content)
