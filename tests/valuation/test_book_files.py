"""Books and lists of contracts in the units, languages and layouts that people write."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvgp
from lvgp.contracts.holdings import Holding
from lvgp.options.reading import ReadOptions
from lvgp.valuation.books import read_book
from tests.support import MARKET, held_flat

FOLDER = Path(__file__).parent / "books"
QUIET = {"draws": 8, "progress": False}
JUNE = 163 / 365


def read(source, posterior, **options):
    return read_book(source, posterior._terms, ReadOptions(**options))


def put(**terms):
    return lvgp.Barrier(strike=4000, type="put", barrier=3200, kind="down-and-in", **terms)


NOTE = lvgp.Autocallable(strike=4000, trigger=4000, coupon=0.0075, observations=12, barrier=2800)
CASES = {
    "book_months_header.csv": (lvgp.Vanilla(4000), 0.5, 1, None),
    "book_german_thousands.csv": (lvgp.Vanilla(4000, "put"), JUNE, 1000, "mark thousands"),
    "book_barrier_percent_cell.xlsx": (put(), JUNE, -10, "percentage of today's spot"),
    "book_barrier_percent_header.csv": (put(), 0.5, 1, "percentage of today's spot"),
    "book_coupon_percent_header.csv": (NOTE, 1, 1, "taken as at-expiry"),
    "book_tenor_and_expiry.csv": (lvgp.Vanilla(4000, "put"), 37 / 365, 1, "disagrees with expiry"),
    "book_blank_type.csv": (
        lvgp.Barrier(strike=100, barrier=70, kind="down-and-in"),
        *(1, -10, "Line 2: the type is blank, so it is taken as call"),
    ),
    "book_blank_kind_monitored.csv": (
        lvgp.Barrier(strike=4000, barrier=4600, monitoring=252),
        *(1, 1, "Line 2: the kind is blank, so it is taken as down-and-out"),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_book_of_one_position(posterior, name):
    contract, maturity, units, said = CASES[name]
    book = read(FOLDER / name, posterior)
    assert book.positions == [(contract, pytest.approx(maturity))] and book.units == [units]
    assert [said in text for text in book.warnings] == ([True] if said else [])


def test_sides_multipliers_and_expired_rows_reach_the_value(posterior):
    call = posterior.price({"maturity": [0.5], "strike": 100, "type": "call"})["price"][0]
    sided, expired = (
        lvgp.value(posterior, FOLDER / name, greeks=False, **QUIET)
        for name in ("book_side_multiplier.csv", "book_expired.csv")
    )
    assert (sided["value"], expired["value"]) == pytest.approx((600 * call, 10 * call), rel=1e-4)
    assert expired["positions"]["expired"].tolist() == [False, True]
    assert any(text.startswith("Line 3: it has expired") for text in expired["warnings"])


def test_stock_and_cash_close_put_call_parity(posterior):
    shares = np.exp(-MARKET.dividend * 0.5)
    book = {
        "payoff": ["call", "put", "stock", "cash"],
        "quantity": [1, -1, -shares, 4000],
        "maturity": [0.5, 0.5, None, 0.5],
        "strike": [4000, 4000, None, None],
    }
    found = lvgp.value(held_flat(posterior), book, **QUIET)
    assert [found[name] for name in ("value", "delta", "vega")] == pytest.approx([0] * 3, abs=1e-3)
    assert found["positions"]["value"][2] == pytest.approx(-4000 * shares)


@pytest.mark.slow
def test_a_book_without_options_has_a_value_and_no_hedges(posterior):
    book = {"payoff": ["stock", "cash"], "quantity": [2, 100]}
    found = lvgp.value(posterior, book, hedges=True, **QUIET)
    assert (found["value"], found["delta"], found["value_sd"]) == (8100, 2, 0)
    assert not found["hedges"]["sensitivity"].any()


@pytest.mark.slow
def test_lists_of_contracts(posterior):
    days = posterior.price(FOLDER / "contracts_days_header.csv")
    assert days["maturity"][0] == pytest.approx(30 / 365)
    with pytest.warns(UserWarning, match="percentage of today's spot"):
        assert posterior.price(FOLDER / "contracts_percent_strike.csv")["strike"].tolist() == [
            3800,
            4200,
        ]
    with pytest.warns(UserWarning, match="barrier, kind, payoff, quantity are not used"):
        posterior.price(FOLDER / "contracts_barrier_ignored.csv")
    coded = posterior.price({"symbol": ["SPXW  240621P03900000", "SPX240621C04100000"]})
    assert coded[["strike", "type"]].to_numpy().tolist() == [[3900, "put"], [4100, "call"]]
    np.testing.assert_allclose(coded["maturity"], [JUNE, JUNE - 6.5 / 24 / 365])


PLAIN = {"payoff": ["vanilla"], "quantity": 2, "maturity": 0.5, "strike": 4000, "type": "put"}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"symbol": "SPXW240710P03900000"}, "disagrees with the strike"),
        ({"symbol": "SPXW240710C04000000"}, "disagrees with the type"),
        ({"symbol": "SPXW240710P04000000"}, "no multiplier is given"),
        ({"days": 30}, "days disagrees with maturity"),
        ({"side": None, "multiplier": None, "rebate": None}, None),
        ({"underlying": "NDX Index"}, "on NDX, but the run is of SPX"),
        ({"Qty": 3}, "Qty are not used"),
        ({"payoff": ["stock"]}, "stock has no use for its strike and type and maturity"),
    ],
)
def test_what_disagrees_or_is_not_used_is_said(posterior, change, said):
    run = replace(posterior, record=posterior.record | {"underlying": "SPX"})
    found = " ".join(read(PLAIN | change, run).warnings)
    assert said in found if said else not found


@pytest.mark.parametrize(
    ("book", "cause"),
    [
        (FOLDER / "book_two_roots.csv", "AAA, BBB"),
        (PLAIN | {"side": "buy", "quantity": -2}, "buy, but its quantity is negative"),
        (PLAIN | {"side": "hold"}, "neither buy nor sell"),
        (PLAIN | {"multiplier": 0}, "multiplier"),
        (PLAIN | {"payoff": ["call"]}, "different sides"),
    ],
)
def test_what_is_in_doubt_is_refused(posterior, book, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        read(book, posterior)


FIELDS = ["payoff", "quantity", "side", "multiplier", "maturity", "expiry", "strike", "type"]
FIELDS += ["barrier", "coupon", "buy", "sell", "months", "days"]
LANGUAGES = {
    "utf-8": "Product Qty Buy/Sell Contract_size Tenor Expiry Strike Type Barrier "
    "Coupon B S months days",
    "cp1252": "Produkt Anzahl Kauf/Verkauf Multiplikator Laufzeit Fälligkeit Basispreis Typ "
    "Barriere Kupon Kauf Verkauf Monate Tage",
    "utf-16": "Produit Quantité Sens Quotité Maturité Échéance Prix_d'exercice Type Barrière "
    "Coupon Achat Vente mois jours",
    "gbk": "产品 数量 买卖方向 合约乘数 期限 到期日 行权价 类型 障碍价 票息 买入 卖出 月 天",
}
YEARS = np.array([2, 1, 2, np.nan])
MEANT = [
    lvgp.Vanilla(3800, "put"),
    put(),
    lvgp.Autocallable(strike=4000, trigger=4000, coupon=0.0125, observations=4, barrier=2800),
    Holding(shares=1),
]
UNITS = [-2000, 1500, 3000, -1250]


def one_book(language, time, levels, is_sided, has_multiplier):
    """Return the book's columns. A `Percent` is a cell with that sign."""
    words = [text.replace("_", " ") for text in LANGUAGES[language].split()]
    word = dict(zip(FIELDS, words, strict=True))
    columns = {word["payoff"]: ["Vanilla", "Barrier", "Autocall", "Stock"]}
    multipliers = np.array([100, 10, 1, 1]) if has_multiplier else 1
    columns[word["quantity"]] = (np.abs(UNITS) if is_sided else np.array(UNITS)) // multipliers
    if is_sided:
        columns[word["side"]] = [word["buy" if units > 0 else "sell"] for units in UNITS]
    if has_multiplier:
        columns[word["multiplier"]] = multipliers
    if time == "dates":
        columns[word["expiry"]] = pd.Timestamp("2024-01-10") + pd.to_timedelta(365 * YEARS, "D")
    elif time == "tenors":
        columns[word["maturity"]] = ["2Y", "12M", "2y", None]
    elif time == "years":
        columns[word["maturity"]] = YEARS
    else:
        columns[f"{word['maturity']} ({word[time]})"] = YEARS * {"months": 12, "days": 365}[time]
    for name, values, base in (
        ("strike", [3800, 4000, 4000, np.nan], 4000),
        ("barrier", [np.nan, 3200, 2800, np.nan], 4000),
        ("coupon", [np.nan, np.nan, 0.0125, np.nan], 1),
    ):
        shares = 100 * np.array(values) / base
        cells = {"plain": values, "header": shares, "cells": [Percent(x) for x in shares]}[levels]
        columns[word[name] + " (%)" * (levels == "header")] = cells
    others = {"kind": [None, "Down and In", None, None], "observations": [None, None, 4, None]}
    others |= {word["type"]: ["Put", "P", None, None], "trigger": [None, None, 4000, None]}
    return {name: list(cells) for name, cells in (columns | others).items()}


class Percent(float):
    pass


def as_text(cell, decimal, groups, date_form):
    if pd.isna(cell) or isinstance(cell, str):
        return "" if pd.isna(cell) else cell
    if isinstance(cell, pd.Timestamp):
        return cell.strftime(date_form)
    text = f"{cell:{',' * groups}.10g}" + "%" * isinstance(cell, Percent)
    return text.translate(str.maketrans(".,", ",.")) if decimal == "comma" else text


def as_workbook(columns, path):
    book = openpyxl.Workbook()
    for column, (header, cells) in enumerate(columns.items(), 1):
        book.active.cell(1, column, header)
        for row, cell in enumerate(cells, 2):
            if isinstance(cell, Percent) and not pd.isna(cell):
                book.active.cell(row, column, cell / 100).number_format = "0.00%"
            elif not pd.isna(cell):
                book.active.cell(row, column, cell)
    book.save(path)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    language=st.sampled_from(list(LANGUAGES)),
    time=st.sampled_from(["years", "months", "days", "tenors", "dates"]),
    levels=st.sampled_from(["plain", "header", "cells"]),
    switches=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    form=st.sampled_from([(",", "point"), (";", "comma"), (";", "point"), ("\t", "comma"), "xlsx"]),
    date_form=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%m/%d/%Y"]),
    shuffle=st.randoms(),
)
def test_no_form_of_one_book_is_misread(
    posterior, tmp_path_factory, language, time, levels, switches, form, date_form, shuffle
):
    columns = list(one_book(language, time, levels, *switches[:2]).items())
    shuffle.shuffle(columns)
    path = tmp_path_factory.mktemp("book") / "book"
    if form == "xlsx":
        as_workbook(dict(columns), path)
    else:
        text = {n: [as_text(x, form[1], switches[2], date_form) for x in c] for n, c in columns}
        pd.DataFrame(text).to_csv(path, sep=form[0], index=False, encoding=language)
    try:
        book = read(path, posterior)
    except lvgp.InputError as error:
        assert "date_order" in str(error)
        book = read(path, posterior, date_order="mdy")
    assert book.units.tolist() == UNITS and "not used" not in " ".join(book.warnings)
    for (contract, maturity), meant, years in zip(book.positions, MEANT, YEARS, strict=True):
        assert vars(contract) == pytest.approx(vars(meant)) and type(contract) is type(meant)
        assert np.isnan(years) or maturity == pytest.approx(years)
