"""An option takes effect, or a warning says why it cannot."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.model.design import design_fit
from lvgp.options.fit import Options
from tests.files.test_cases import FOLDER
from tests.support import LAPLACE, MARKET, chain

IN_VOLS = chain().pipe(
    lambda t: t.drop(columns=["bid", "ask", "type"]).assign(
        iv=MARKET.implied_vol(t["maturity"], t["strike"])
    )
)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"rate": 0.034}, {"spot": 4008}])
@pytest.mark.parametrize(
    "table",
    [chain(), IN_VOLS, chain(both_sides=True).drop(columns=["rate", "dividend"])],
    ids=["by carry", "in vols", "by parity"],
)
def test_a_new_rate_or_spot_gives_quotes_what_it_gives_their_file(table, change):
    again, direct = (
        lvgp.read_quotes(lvgp.read_quotes(table), **change),
        lvgp.read_quotes(table, **change),
    )
    names = ["spot", "forward", "discount", "implied_vol", "price"]
    np.testing.assert_allclose(again[names], direct[names], rtol=1e-7)


def test_forwards_that_were_given_stay_and_say_so():
    table = chain().pipe(lambda t: t.assign(forward=MARKET.forward(t["maturity"])))
    with pytest.warns(lvgp.ReadingWarning, match="cannot move them"):
        quotes = lvgp.read_quotes(lvgp.read_quotes(table), rate=0.034)
    np.testing.assert_allclose(quotes["forward"], MARKET.forward(quotes["maturity"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        *(
            {"sheet": "A"},
            {"vol_unit": "percent"},
            {"matrix_rows": "strike"},
            {"butterfly": "market"},
        ),
        *({"expiry_rule": "third-friday"}, {"settlement_time": "12:00"}),
    ],
    ids=str,
)
def test_a_reading_option_without_a_use_is_said_to_have_none(option):
    for source in (chain(), lvgp.read_quotes(chain())):
        with pytest.warns(lvgp.ReadingWarning, match=f"{next(iter(option))}` has no effect"):
            lvgp.read_quotes(source, **option)


def clock_under(event, **reading):
    options = Options.sort({"event": event, "calendar": "XNYS", **reading})
    return design_fit(
        lvgp.read_quotes(chain(), **options.reading), options.model
    ).knots.timeline.times


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "reading"),
    [
        ("2024-02-05T21:05Z", {}),
        ("2024-02-06 06:05 JST", {}),
        ("05/02/2024 16:05", {"date_order": "dmy"}),
    ],
)
def test_an_event_keeps_its_zone_and_its_order_of_day_and_month(event, reading):
    np.testing.assert_array_equal(clock_under(event, **reading), clock_under("2024-02-05T16:05"))


def test_a_batch_tells_of_reading_warnings_even_for_a_fit_that_it_skips(tmp_path):
    chain().assign(iv=0.6).to_csv(tmp_path / "odd.csv", index=False)
    lvgp.calibrate(tmp_path / "odd.csv", **LAPLACE).save(tmp_path / "odd.nc")
    with pytest.warns(lvgp.ReadingWarning, match="odd.nc: the file's own implied vols"):
        table = lvgp.batch(tmp_path / "odd.csv", tmp_path, **LAPLACE)
    assert table["status"][0] == "skipped" and "own implied vols" in table["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"draws": 20, "max_draws": 50}, ["`max_draws` has no effect beside `draws`"]),
        (
            {"sampler": "nuts", "warmup": 9, "thin": 2},
            ["`sampler` has", "`warmup` has", "`thin` has"],
        ),
    ],
)
def test_options_that_the_others_leave_idle_are_named(options, said):
    with pytest.warns(UserWarning) as caught:
        lvgp.calibrate(chain(), **LAPLACE | options)
    assert all(any(text in str(warning.message) for warning in caught) for text in said)


def test_text_means_what_it_says():
    call, put = lvgp.black_price(0.2, 1, 90, forward=100, is_call=[True, False])
    assert lvgp.black_price(0.2, 1, 90, forward=100, is_call=["C", "put"]).tolist() == [call, put]
    assert lvgp.implied_vol(put, 1, 90, forward=100, is_call="put") == pytest.approx(0.2)
    assert MARKET.price(1, 3900, "put") == MARKET.price(1, 3900, False)
    assert lvgp.read_quotes(chain(), american="no")["exercise"][0] == "european"
    with pytest.raises(lvgp.InputError, match="straddle"):
        lvgp.black_price(0.2, 1, 90, forward=100, is_call="straddle")
    with pytest.raises(lvgp.InputError, match="perhaps"):
        lvgp.read_quotes(chain(), american="perhaps")


def index_of(days, stamp):
    table = chain(days=days, both_sides=True, date=stamp)
    expiry = pd.Timestamp(stamp).normalize() + pd.to_timedelta(365 * table.pop("maturity"), "D")
    return lvgp.vix(table.assign(expiry=expiry.dt.round("D"), root="SPXW"))


def test_cboes_rule_takes_fridays_or_says_that_it_cannot():
    # On a Wednesday morning, the Friday in 30 days lies past the horizon.
    found = index_of((23, 28, 30, 35, 37), "2024-01-10 10:00")
    assert np.round(365 * np.array(found["maturities"]), 2).tolist() == [23.25, 30.25]
    with pytest.warns(UserWarning, match="only Friday expiries"):
        index_of((28, 35), "2024-01-10")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["orats.csv", "fx-delta.csv", "bloomberg-omon.csv", "nse.json", "month-only-expiry.csv"]
)
def test_reading_gives_no_warning_of_a_librarys(name):
    options = {"fx-delta.csv": {"spot": 100, "rate": 0, "dividend": 0}}.get(name, {})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", lvgp.ReadingWarning)
        rule = {"expiry_rule": "third-friday"} if "month" in name else {}
        assert len(lvgp.read_quotes(FOLDER / name, **options, **rule))
