"""Stamps, settlement and the trading calendar."""

import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.market.days import Schedule
from tests.support import chain


def days_to(expiry, stamp, root):
    table = (
        chain(days=(30,), spread=0.02)
        .drop(columns=["maturity", "date"])
        .assign(expiry=expiry, timestamp=stamp, root=root)
    )
    return 365 * lvgp.read_quotes(table, min_days=0)["maturity"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("expiry", "stamp", "root", "days"),
    [
        ("2024-07-19", "2024-06-19", "SPXW", 31),  # A holiday holds the day before's close.
        ("2024-11-29", "2024-10-30", "SPXW", 30 - 3 / 24),  # A half day.
        ("2024-07-17", "2024-06-17", "VIXW", 30 - 6.5 / 24),
        ("2024-07-17", "2024-06-17 11:00 GMT-4", "SPXW", 30 + 5 / 24),
        ("2024-07-17", "2024-06-17T15:00:00Z", "SPXW", 30 + 5 / 24),
        ("2024-07-17", "2024-06-18T00:00:00+09:00", "SPXW", 30 + 5 / 24),
        ("2024-07-17", "2024-06-18 05:00", "SPXW", 29 + 11 / 24),  # It trades overnight.
        ("2024-07-17", "2024-06-18 05:00", "NDXP", 30),
    ],
)
def test_a_stamp_and_a_contract_give_one_time(expiry, stamp, root, days):
    assert days_to(expiry, stamp, root) == pytest.approx(days)


def test_a_week_with_a_holiday_has_four_sessions():
    week = np.array([7 / 365])
    for calendar, counts in (("XNYS", [4, 4, 3]), ("weekdays", [5, 5, 2]), ("none", [7, 7, 0])):
        found = Schedule(pd.Timestamp("2026-05-22 16:00"), calendar).days(week)
        assert np.ravel(found) == pytest.approx(counts)


def test_a_time_in_the_files_name_completes_a_bare_date(tmp_path):
    chain().assign(root="NDXP").to_csv(tmp_path / "ndx-20240110-1602Z.csv", index=False)
    assert lvgp.read_quotes(tmp_path / "ndx-20240110-1602Z.csv")["stamp"][0] == pd.Timestamp(
        "2024-01-10 11:02"
    )


def test_midnight_under_a_dates_header_is_a_bare_date_and_says_so():
    quotes = lvgp.read_quotes(chain(date="2024-01-10 00:00:00-05:00").assign(root="SPXW"))
    assert quotes["stamp"][0] == pd.Timestamp("2024-01-10 16:00")
    assert any("midnight" in note for note in quotes.notes)


@pytest.mark.slow
@pytest.mark.parametrize("year", [365, 365.25, 360])
def test_expiries_beside_their_years_give_the_date_and_so_the_weekends(year):
    table = chain(days=(9, 30, 93), spread=0.02)
    days = (365 * table["maturity"]).round()
    expiry = pd.Timestamp("2024-01-10") + pd.to_timedelta(days, "D")
    table = table.drop(columns="date").assign(expiry=expiry, maturity=(days / year).round(5))
    quotes = lvgp.read_quotes(table)
    assert (quotes["date"][0], quotes["calendar"][0]) == (pd.Timestamp("2024-01-10"), "weekdays")
    in_trading_days = table.assign(maturity=(days * 5 // 7 / 252).round(5))
    assert lvgp.read_quotes(in_trading_days)["date"].isna().all()


def test_a_root_in_full_width_letters_is_the_same_root():
    assert days_to("2024-07-17", "2024-06-17", "\uff33\uff30\uff38") == pytest.approx(30 - 6.5 / 24)
