"""The pictures show the numbers that the tables give."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.calibration.assessment import rms
from lvgp.calibration.least_squares import least_squares_surface
from lvgp.runtime import computing
from lvgp.valuation.tables import model_prices
from tests.support import LAPLACE, chain, fitted_case


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def band_of(ax, number=0):
    """The places along the axis, with the band's ends at each."""
    points = ax.collections[number].get_paths()[0].vertices
    places = np.unique(points[:, 0])
    heights = [points[points[:, 0] == x, 1] for x in places]
    return places, np.array([h.min() for h in heights]), np.array([h.max() for h in heights])


def labelled(ax, label):
    return dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))[label]


def test_prices_and_unquoted_smiles_have_bands_of_two_deviations(posterior):
    (ax,) = lvgp.plots.prices(posterior, [0.5], deviations=2)
    strikes, low, high = band_of(ax)
    table = posterior.price({"maturity": 182 / 365, "strike": strikes, "type": "call"})
    assert ax.get_yscale() == "log"
    assert np.abs(((low + high) / 2 - table["price"]) / table["price_sd"]).max() < 0.4
    np.testing.assert_allclose((high - low) / 4, table["price_sd"], rtol=0.25)
    strikes, mids = labelled(ax, "quotes").get_data()
    spreads = posterior.fitted.query("0.4 < maturity < 0.6").eval("ask - bid")
    assert (np.abs(mids - np.interp(strikes, *ax.lines[0].get_data())) < spreads).all()

    (ax,) = lvgp.plots.smiles(posterior, [12 / 365], nearest=False)
    strikes, vols = ax.lines[0].get_data()
    # `price` gives the vol of the mean price, which in a wing lies above the mean vol.
    table = posterior.smile([12 / 365], moneyness=strikes / posterior.forward(12 / 365))
    assert np.abs((vols - table["implied_vol"]) / table["implied_vol_sd"]).max() < 0.5


def test_a_band_of_deviations_stops_at_zero(posterior):
    (ax,) = lvgp.plots.local_vol_slices(posterior, [5.0], deviations=10)
    assert band_of(ax)[1].min() == 0


@pytest.mark.slow
def test_the_quotes_that_the_paper_leaves_out_are_shown():
    quotes = lvgp.read_quotes(chain(strikes=40, strike_step=50))
    posterior = lvgp.calibrate(quotes, preset="paper", **LAPLACE)
    left_out = sum(posterior.record["left_out"].values())
    assert len(labelled(lvgp.plots.quote_coverage(posterior), "left out").get_offsets()) == left_out
    axes = lvgp.plots.smiles(posterior, held_out=quotes)
    shown = [line for ax in axes for line in ax.lines if line.get_label() == "held out"]
    assert sum(len(line.get_xdata()) for line in shown) == left_out > 0


@pytest.mark.slow
def test_least_squares_fits_closer_than_the_mode_and_is_rougher(posterior):
    with computing():
        surfaces = least_squares_surface(posterior), posterior.mode_surface
    fitted = posterior.fitted
    errors = [
        (model_prices(x, fitted)[0] - fitted["price"]) / fitted["noise_scale"] for x in surfaces
    ]
    bends = [rms(np.diff(x.latent, 2)) for x in surfaces]
    assert rms(errors[0]) < rms(errors[1]) and bends[0] > 1.5 * bends[1]
    assert lvgp.plots.least_squares_surface(posterior).get_xlabel() == "strike"


def test_an_envelope_takes_the_axes_and_the_quantity_that_it_is_given(posterior):
    given = {"maturities": [4, 7, 10], "strikes": [3000, 4000, 5000], "deviations": 2}
    ax = lvgp.plots.envelope(posterior, quantity="price", **given)
    assert ax.xy_dataLim.bounds == (3000, 4, 2000, 6) and "±2 sd" in ax.get_title("left")
    dearest = posterior.price({"maturity": [10], "strike": [3000], "type": "call"}).iloc[0]
    assert ax.zz_dataLim.x1 == pytest.approx(dearest["price"] + 2 * dearest["price_sd"], rel=0.05)
    with pytest.raises(lvgp.InputError, match="quantity"):
        lvgp.plots.envelope(posterior, quantity="vega")


@pytest.mark.slow
def test_a_forecast_is_drawn_by_moneyness_against_what_came(series):
    ahead, came = lvgp.forecast(series, 7, date=series.dates[1], draws=128), series[2]
    (ax,) = lvgp.plots.smiles(ahead, [0.1], realised=came)
    moneyness, vols = ax.lines[0].get_data()
    np.testing.assert_allclose(vols, ahead.implied_vol(37 / 365, moneyness).mean(axis=0))
    quotes = came.fitted[came.fitted["maturity"] == came.expiries[1]]
    np.testing.assert_allclose(
        labelled(ax, "realised").get_xdata(), quotes["strike"] / quotes["forward"]
    )

    (ax,) = lvgp.plots.local_vol_slices(ahead, [0.3], realised=came)
    (own,) = lvgp.plots.local_vol_slices(came, [0.3])
    moneyness, vols = labelled(ax, "realised").get_data()
    expected = np.interp(moneyness * came.forward(0.3), *own.lines[0].get_data())
    np.testing.assert_allclose(vols[20:-20], expected[20:-20], rtol=0.01)
    for name in (
        "envelope",
        "prices",
        "uncertainty_map",
        "densities",
        "long_dated",
        "term_structure",
        "hyperparameters",
    ):
        assert np.ravel(getattr(lvgp.plots, name)(ahead))[0].has_data(), name


@pytest.mark.slow
def test_a_market_that_sleeps_on_weekends_is_drawn_flat_and_on_its_trading_days():
    days = np.array([2, 5, 6, 7, 8, 9, 12, 13, 14, 16, 19, 23, 30, 37, 65])
    sessions = np.busday_count("2024-07-11", np.datetime64("2024-07-11") + days[:, None])
    deviation = 0.2 * np.sqrt(sessions / 252)
    table = {
        "maturity": days[:, None] / 365,
        "strike": 100 * np.exp(deviation * np.linspace(-2, 2, 9)),
        "implied_vol": deviation / np.sqrt(days[:, None] / 365),
    }
    table = dict(zip(table, (x.ravel() for x in np.broadcast_arrays(*table.values())), strict=True))
    quotes = pd.DataFrame(table).assign(date="2024-07-10", spot=100, rate=0, dividend=0)
    run = lvgp.calibrate(quotes, min_days=0, calendar="weekdays", **LAPLACE)
    usual, by_calendar = (
        lvgp.plots.term_structure(run, calendar_time=x).lines[0].get_ydata() for x in (False, True)
    )
    np.testing.assert_allclose(usual, 0.2, rtol=0.06)
    assert by_calendar.max() > 2 * by_calendar.min()
    for ax in lvgp.plots.local_vol_slices(run):
        assert pd.Timestamp(ax.get_title("left").split()[3]).day_of_week < 5


@pytest.mark.slow
def test_an_event_is_marked_and_does_not_stand_in_the_surface():
    run = fitted_case("earnings")
    (event,) = run.summary()["events"]
    for plot in (lvgp.plots.long_dated, lvgp.plots.uncertainty_map, lvgp.plots.term_structure):
        ax = plot(run)
        assert f"event of {event['implied_move']:.1%}" in ax.get_legend_handles_labels()[1]
    by_calendar = lvgp.plots.term_structure(run, calendar_time=True).lines[0].get_ydata()
    assert np.ptp(ax.lines[0].get_ydata()) < np.ptp(by_calendar) / 4


def test_the_map_of_a_thirty_year_chain_stops_at_the_longest_maturity():
    run = lvgp.calibrate(chain(days=(365, 1825, 3650, 10950)), maturity_unit="years", **LAPLACE)
    assert lvgp.plots.uncertainty_map(run).get_ylim()[1] == pytest.approx(50)
