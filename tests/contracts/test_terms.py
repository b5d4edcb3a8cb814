"""Terms as people write them: dates, lists, cells and flags; and terms that cannot be meant."""

import datetime
import json
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lvgp
from lvgp.contracts.base import CONTRACTS, CashFlow, Contract
from lvgp.contracts.catalogue import all_terms
from lvgp.files.vocabulary import meaning
from lvgp.options.reading import ReadOptions
from lvgp.valuation.books import read_book
from tests.support import DATE, held_flat

QUIET = {"draws": 2, "steps": 24, "greeks": False, "progress": False}
NOTE = {"strike": 4000, "trigger": 4000, "coupon": 0.02, "observations": 4, "barrier": 3400}


def note(**terms):
    return lvgp.Autocallable(**NOTE | terms)


def positions_in(book, posterior):
    return read_book(book, posterior._terms, ReadOptions()).positions


def test_every_term_is_described():
    assert all(term.meaning for each in all_terms().values() for term in each.values())


@pytest.mark.parametrize("joint", ["_", " ", "-", ""])
def test_every_term_is_a_books_header(joint):
    for name in all_terms().keys() - {"exercise"}:
        assert meaning(name.replace("_", joint).title()).name == name


@pytest.mark.slow
@given(
    days=st.lists(st.integers(-2000, 2000), min_size=2, max_size=12, unique=True).map(sorted),
    form=st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%Y%m%d", "years", "objects"]),
)
def test_listed_dates_become_their_years(posterior, days, form):
    dates = [DATE + pd.Timedelta(days=day) for day in days]
    if form == "objects":
        cell = [date.date() for date in dates]
    else:
        cell = "; ".join(
            str(day / 365) if form == "years" else date.strftime(form)
            for day, date in zip(days, dates, strict=True)
        )
    book = [
        {"payoff": "one-touch", "quantity": 1, "barrier": 5000, "maturity": 6, "monitoring": cell}
    ]
    ((contract, _),) = positions_in(book, posterior)
    np.testing.assert_allclose(contract.monitoring, np.array(days) / 365, atol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "payoff,quantity,strike,trigger,coupon,observations,barrier,coupon barrier,Memory,"
        "coupons_owed\n"
        "autocall,1,4000,4100.5;4000;3900,2%,02/01/2024;04/04/2024;13/07/2024,3400,3600,yes,1\n",
        "payoff;quantity;strike;trigger;coupon;observations;barrier;coupon_barrier;memory;"
        "coupons_owed\n"
        'autocall;1;4000;"4100,5;4000;3900";0,02;"02.01.2024;04.04.2024;13.07.2024";3400;3600;1;1',
    ],
)
def test_a_books_cells_hold_lists(posterior, tmp_path, text):
    (tmp_path / "book.csv").write_text(text)
    ((contract, maturity),) = positions_in(tmp_path / "book.csv", posterior)
    assert contract.observations == pytest.approx(np.array([-8, 85, 185]) / 365)
    assert maturity == contract.observations[-1]
    state = {"coupon_barrier": 3600, "memory": True, "coupons_owed": 1}
    assert contract == note(
        trigger=[4100.5, 4000, 3900], observations=contract.observations, **state
    )


def test_a_lone_whole_number_is_a_count_and_anything_else_a_list(posterior):
    cells = [2, 2.0, "2", "2;", [2], 0.5, "6m", datetime.date(2024, 7, 10)]
    book = {"payoff": "asian", "quantity": 1, "strike": 4000, "maturity": 2, "fixings": cells}
    found = [position.contract.fixings for position in positions_in(book, posterior)]
    assert found == [2, 2, 2, (2.0,), (2.0,), (0.5,), (0.5,), pytest.approx((182 / 365,))]


@pytest.mark.parametrize("form", ["json", "parquet"])
def test_a_file_may_hold_real_lists(posterior, tmp_path, form):
    book = pd.DataFrame({"payoff": "asian", "quantity": 1, "strike": 1, "fixings": [[0.5, 1], [2]]})
    file = tmp_path / f"book.{form}"
    book.to_parquet(file) if form == "parquet" else book.to_json(file, orient="records")
    assert [x.contract.fixings for x in positions_in(file, posterior)] == [(0.5, 1), (2,)]


def test_a_list_that_spills_over_its_cell_is_refused(posterior, tmp_path):
    (tmp_path / "book.csv").write_text("payoff;quantity;strike;maturity;fixings\nasian;1;1;3;1;2;3")
    with pytest.raises(lvgp.InputError, match="must be in quotes"):
        positions_in(tmp_path / "book.csv", posterior)


def test_a_trades_own_start_date_is_no_term(posterior):
    book = {"payoff": ["vanilla"], "quantity": 1, "strike": 4000, "maturity": 1, "Start": "1/2/23"}
    found = read_book(book, posterior._terms, ReadOptions())
    assert found.positions == [(lvgp.Vanilla(4000), 1.0)]
    assert "Start are not used" in found.warnings[0]


def test_python_may_give_any_kind_of_date(posterior):
    dates = pd.DatetimeIndex(["2024-04-10", "2024-07-10"]).as_unit("ns")
    forms = dates, dates.to_numpy(), pd.Series(dates), list(dates.date), ["2024-04-10", 182 / 365]
    prices = [lvgp.exotic(posterior, note(observations=x), **QUIET)["price"] for x in forms]
    assert prices == pytest.approx([prices[-1]] * len(forms), rel=1e-9)


def test_the_command_takes_lists(call, run_file, posterior):
    terms = {"trigger": "4100;4000;3900", "observations": "-0.1;2024-04-10;0.5"}
    flags = [f"--{name}={value}" for name, value in (NOTE | terms).items()]
    printed = call("exotic", run_file, "autocallable", *flags, "--draws=2", "--no-greeks", "--json")
    contract = note(trigger=[4000, 3900], observations=[91 / 365, 0.5], coupons_owed=1)
    expected = lvgp.exotic(posterior, contract, **QUIET)["price"]
    assert json.loads(printed.out)["price"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: note(observations=[0.5, 0.25]), "must rise"),
        (lambda: note(observations=[0.5, 1.5]), "but the maturity is 1"),
        (lambda: note(observations=[0.5, "soon"]), "holds 'soon'"),
        (lambda: note(observations=[]), "number of dates"),
        (lambda: note(observations=np.arange(3000)), "to 2,000"),
        (lambda: note(trigger=[4000, 3900]), "2 levels for 4"),
        (lambda: note(trigger=[4000, 3900, -1, 3000]), "positive"),
        (lambda: note(memory=True), "coupon_barrier"),
        (lambda: note(coupon_barrier=3000, coupons_owed=1), "memory"),
        (lambda: lvgp.Asian(4000, fixings=[-0.1, 0.5]), "give `past_average`"),
        (lambda: lvgp.Asian(4000, fixings=[-0.1, 1], past_fixings=3, past_average=1), "1 of the"),
        (lambda: lvgp.Asian(4000, fixings=[0.5], past_average=4000), "together"),
        (lambda: lvgp.Cliquet(fixings=[-0.1, 1]), "past_return` and `last_fixing"),
        (lambda: lvgp.Cliquet(fixings=4, floor=0.1, cap=0.0), "at most"),
        (lambda: lvgp.ForwardStart(1.0), "before the maturity"),
        (lambda: lvgp.ForwardStart("2023-12-01"), "has passed"),
        (lambda: lvgp.VarianceSwap(0.2, elapsed=0.5), "together"),
        (lambda: lvgp.VolatilitySwap(20), "as a decimal"),
        (lambda: lvgp.VolatilitySwap(fixings=[-0.1, 0.5]), "realised_vol"),
        (lambda: "barrier", "function of a path"),
    ],
)
def test_terms_that_do_not_fit_are_refused(posterior, make, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.exotic(posterior, make(), 1.0, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "text"),
    [
        (note(strike=1, trigger=1, barrier=0.7), "the strike is 1, .* the spot is 4000"),
        (note(trigger=[4000, 4000, 100, 4000]), "the trigger is 100"),
        (note(barrier=4100, strike=4500), "above the spot"),
        (note(strike=3000), "above the strike"),
        (note(observations=[-0.1, 1], coupon_barrier=3600, memory=True), "still owed"),
        (note(observations=[-0.5, 0, 1], trigger=[9000, 3900, 9000]), "would call the note"),
        (lvgp.Vanilla(1), "the spot is 4000"),
        (lvgp.Asian(4000, fixings=2, past_fixings=2, past_average=1.02), "past average is 1.02"),
        (lvgp.Barrier(4500, barrier=4400, monitoring=4), "down barrier at 4400 is above the spot"),
        (lvgp.OneTouch(3500, kind="up", monitoring=4), "up barrier at 3500 is below the spot"),
        (lvgp.Barrier(4500, barrier=4400, kind="up-and-out"), "never be exercised"),
        (lvgp.ForwardStart(0.5, 4000), "4000 times the spot"),
        (lvgp.Cliquet(fixings=2, local_cap=2), "return of 200%"),
    ],
)
def test_terms_that_cannot_be_meant_warn(posterior, contract, text):
    with pytest.warns(UserWarning, match=text):
        lvgp.exotic(held_flat(posterior), contract, 1.0, **QUIET)


def test_usual_terms_do_not_warn(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for contract in (note(), lvgp.ForwardStart(0.5), lvgp.Cliquet(fixings=2, local_cap=0.02)):
            assert not lvgp.exotic(held_flat(posterior), contract, 1.0, **QUIET)["warnings"]


def test_a_new_contract_is_one_class(posterior, monkeypatch):
    monkeypatch.setitem(CONTRACTS, "power", None)  # So that the name is removed afterwards.

    @dataclass(frozen=True)
    class Power(Contract, name="power"):
        """Pays a power of the spot.

        Args:
            strike: The spot that pays one.
        """

        strike: float

        def cash_flows(self, paths, maturity):
            yield CashFlow(maturity, (paths.at(maturity) / self.strike) ** 2)

    book = {"payoff": ["power"], "quantity": 1, "maturity": 1.0, "strike": 4000}
    found = lvgp.value(held_flat(posterior), book, **QUIET)
    assert found["value"] == pytest.approx(np.exp(-0.03 + 2 * 0.015 + 0.04), rel=1e-3)
    assert all_terms()["strike"]["power"].meaning == "The spot that pays one."


def test_contracts_serve_within_a_users_payoff_and_as_its_base(posterior):
    class Doubled(lvgp.Asian):
        def __call__(self, path):
            return 2 * super().__call__(path)

    terms, flat = {"fixings": 4, "past_fixings": 2, "past_average": 4100}, held_flat(posterior)
    asian = lvgp.Asian(4000, geometric=True, **terms)
    alone, within, subclassed = (
        lvgp.exotic(flat, payoff, 1.0, **QUIET)["price"]
        for payoff in (asian, lambda path: asian(path), Doubled(4000, geometric=True, **terms))
    )
    assert [within, subclassed / 2] == pytest.approx([alone, alone], rel=1e-9)

    @dataclass(frozen=True)
    class WithItsOwnNames(lvgp.Asian):
        dates: tuple = ("a", "b")
        method = "mine"

    own = WithItsOwnNames(4000, geometric=True, **terms)
    assert own.method == "mine"
    assert lvgp.exotic(flat, own, 1.0, **QUIET)["price"] == pytest.approx(alone, rel=1e-9)
    with pytest.raises(lvgp.InputError, match="pay early"):
        lvgp.exotic(flat, lambda path: note(observations=[0.5])(path), 1.0, **QUIET)
