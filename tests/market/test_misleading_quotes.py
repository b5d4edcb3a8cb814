"""Synthetic chains that could be read with confidence, and wrongly."""

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.references.markets import RandomMarket
from tests.support import CASES, DATE, chain


def read(name, **options):
    return lvgp.read_quotes(CASES / f"{name}.csv", **options)


def warned(quotes):
    return " ".join(note for note in quotes.notes if note.startswith("Warning"))


@pytest.mark.parametrize(
    ("name", "options", "vol", "longest"),
    [
        ("low_vol_coin", {}, 0.003, 1.0),
        ("rate_futures_otm", {"futures": True}, 0.0033, 0.75),
        ("long_30y", {}, 0.2, 30.0),
    ],
)
def test_an_unusual_market_keeps_its_plain_units(name, options, vol, longest):
    quotes = read(name, **options)
    assert len(quotes.dropped) == 0 and quotes["maturity"].max() == longest
    assert quotes["implied_vol"].median() == pytest.approx(vol, rel=0.02)


def test_a_price_of_one_tick_is_a_bound():
    quotes = read("tick_floor")
    assert quotes["implied_vol"].between(0.185, 0.23).all()  # The market's vol is 20%.
    assert set(quotes.dropped["price"]) == {0.05} and not warned(quotes)
    # At 30 days the put at 90 is worth 0.07, which rounds to a tick, and that at 87.5 is not.
    assert quotes.query("maturity < 0.1")["strike"].min() == 90


def test_a_floor_is_found_among_prices_that_are_not_rounded():
    table = pd.DataFrame({"strike": np.arange(100.0, 160, 2), "maturity": 0.1, "type": "call"})
    fair = lvgp.black_price(0.2, 0.1, table["strike"], forward=100)
    quotes = lvgp.read_quotes(table.assign(price=np.maximum(fair, 0.01), spot=100), rate=0)
    assert quotes["implied_vol"].max() < 0.215 and len(quotes) >= (fair > 0.01).sum()


@pytest.mark.parametrize(
    ("name", "options", "vol"),
    [
        ("hard_to_borrow", {"rate": 0.045}, 0.6),
        ("presplit_strikes", {"date": "2025-03-03", "rate": 0.04, "spot": 100}, 0.3),
        ("stale_spot", {"rate": 0.045}, 0.25),
    ],
)
def test_american_quotes_are_known_by_all_the_evidence(name, options, vol):
    quotes = read(name, **options)
    assert quotes["exercise"][0] == "american" and quotes["strike"].max() < 200
    assert quotes["implied_vol"].median() == pytest.approx(vol, abs=0.001)
    assert quotes["spot"][0] == pytest.approx(100, abs=0.05)
    assert ("is stale" in warned(quotes)) == (name == "stale_spot")


def test_a_few_stale_puts_do_not_outvote_the_symbols():
    table = pd.read_csv(CASES / "stale_spot.csv").assign(underlying_price=100.0)
    deep = table["symbol"].str.contains("P0013")
    table.loc[deep, ["bid", "ask"]] -= 4
    assert deep.sum() >= 3 and lvgp.read_quotes(table, rate=0.045)["exercise"][0] == "american"


def test_european_quotes_do_outvote_the_symbols():
    table = chain(lvgp.SyntheticMarket(rate=0.06), both_sides=True).assign(root="SPY")
    assert lvgp.read_quotes(table)["exercise"][0] == "european"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24, 36))
def test_a_clean_random_market_is_read_as_it_is(seed):
    table, options = RandomMarket.of(seed).quotes()
    options.pop("event", None)
    quotes = lvgp.read_quotes(table, **options)
    assert quotes["exercise"][0] == "european"
    assert not [word for word in ("stale", "left over", "margined") if word in warned(quotes)]


@pytest.mark.parametrize("options", [{"american": True}, {}, {"margined": True}])
def test_margined_options_are_not_discounted(options):
    quotes = read("margined_futures", futures=True, rate=0.045, **options)
    assert (quotes["discount"] == 1).all() and not quotes["exercise_premium"].any()
    np.testing.assert_allclose(quotes["implied_vol"], 0.3, atol=3e-4)
    assert ("`margined`" in warned(quotes)) == ("margined" not in options)


def test_under_margin_the_rate_still_carries_a_spot():
    quotes = lvgp.read_quotes(chain(), margined=True)
    np.testing.assert_allclose(quotes["forward"], 4000 * np.exp(0.015 * quotes["maturity"]))
    assert (quotes["discount"] == 1).all()


def test_american_options_on_futures_are_not_taken_for_margined():
    from tests.references import american

    process, none = american.flat_process(100, 0.05, 0.05, 0.3), american.ql.DividendSchedule()
    terms = [
        (d, k, side) for d in (182, 365) for k in range(80, 121, 10) for side in ("call", "put")
    ]
    price = np.array([american.finite_difference(process, none, *row, True) for row in terms])
    table = pd.DataFrame(terms, columns=["days", "strike", "type"])
    table = table.assign(bid=price - 0.01, ask=price + 0.01, forward=100.0)
    quotes = lvgp.read_quotes(table, futures=True, american=True, rate=0.05)
    assert quotes["exercise"][0] == "american" and quotes["discount"].max() < 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table, "negative strikes, down to -10"),
        (lambda table: table.query("strike > 0"), "puts cost more than their strikes"),
        (lambda table: table.query("strike > 0").assign(underlying_price=-5), "negative price, -5"),
    ],
)
def test_a_market_that_can_pass_zero_is_refused(change, cause):
    table = pd.read_csv(CASES / "oil_negative.csv")
    cheap = table.query("strike == 0 and type == 'put'").head(1)
    table = pd.concat([table, cheap.assign(strike=0.25), cheap.assign(strike=0.5)])
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.read_quotes(change(table), futures=True)


def test_vix_options_are_on_futures():
    quotes = read("vix_chain")
    assert quotes["futures"].all()
    np.testing.assert_allclose(quotes["forward"].unique(), [16, 17.2, 18.1, 18.7], atol=0.01)


def with_leftovers(days, move, every=(16, 30, 44, 65, 93, 121, 156, 184)):
    """A chain in which the expiries of `days` were quoted on another spot."""
    today, before = (
        chain(
            lvgp.SyntheticMarket(spot=spot),
            days=every,
            both_sides=True,
            strike_step=5,
            spread=0.002,
        )
        for spot in (4000.0, 4000 * (1 + move))
    )
    parts = (
        table[(365 * table["maturity"]).round(1).isin(days) == old]
        for table, old in ((today, False), (before, True))
    )
    return pd.concat(parts).assign(spot=4000.0).drop(columns="dividend")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "move"),
    [([65], 0.008), ([65], -0.008), ([16], 0.01), ([93, 121], -0.01), ([184], 0.01)],
)
def test_an_expiry_left_over_from_another_day_is_named_and_dropped(days, move):
    quotes = lvgp.read_quotes(with_leftovers(days, move))
    dates = ", ".join(f"{DATE + pd.Timedelta(days=day):%Y-%m-%d}" for day in days)
    assert f"the quotes for {dates} are dropped" in warned(quotes)
    np.testing.assert_allclose(
        quotes["forward"], 4000 * np.exp(0.015 * quotes["maturity"]), rtol=3e-4
    )


def test_a_leftover_among_distant_expiries_is_named_and_kept():
    every = (16, 30, 44, 65, 93, 184, 366, 548, 730)
    quotes = lvgp.read_quotes(with_leftovers([366], 0.012, every))
    assert "the quotes for 2025-01-10 may be left over" in warned(quotes)
    assert quotes["maturity"].nunique() == len(every)
    assert not warned(lvgp.read_quotes(with_leftovers([], 0.0, every)))


def test_a_rise_between_two_expiries_of_one_date_is_a_warning():
    every = (16, 30, 44, 65, 92.8, 93, 121, 156, 184)
    table = with_leftovers(every[5:], 0.01, every)
    assert "from 2024-04-12 to 2024-04-12" in warned(lvgp.read_quotes(table))


def test_a_dividend_is_not_taken_for_a_leftover():
    quotes = lvgp.read_quotes(with_leftovers([93, 121, 156, 184], -0.01))
    assert quotes["maturity"].nunique() == 8 and not warned(quotes)


def test_a_leftover_in_a_real_chain(data):
    old, new = (pd.read_csv(data / f"spx-2026-daily/2026-08-{day}.csv.gz") for day in (19, 20))
    march = old[old["expiry"] == "2027-03-19"].assign(session_date="2026-08-20")
    quotes = lvgp.read_quotes(pd.concat([new[new["expiry"] != "2027-03-19"], march]))
    assert "the quotes for 2027-03-19 are dropped" in warned(quotes)
