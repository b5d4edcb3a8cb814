"""Forwards between expiries, where interest may run by the day or between settlement days."""

import numpy as np
import pandas as pd
import pytest

from lvgp.market.curves import Curves
from lvgp.market.days import Schedule
from lvgp.model.carry import learn_carry
from lvgp.venues.record import WEEKDAYS

RATE, WEDNESDAY = 0.15, pd.Timestamp("2024-01-10 16:00")
FRIDAYS = 9 + 7 * np.arange(10)
EVERY_WEEKDAY = np.array([day for day in range(7, 40) if (day + 2) % 7 < 5])


def true_forward(days, lag):
    """With a `lag` in weekdays, interest runs from today's settlement to that of the expiry."""
    today = WEDNESDAY.to_datetime64().astype("M8[D]")
    if lag:
        days = (np.busday_offset(today + days, lag) - np.busday_offset(today, lag)).astype(int)
    return 100 * np.exp(RATE * days / 365)


def drawn_forwards(expiries, lag, day):
    schedule, t, rng = Schedule(WEDNESDAY, WEEKDAYS), expiries / 365, np.random.default_rng(lag)
    sds = np.full(len(t), 1e-3)
    forwards = true_forward(expiries, lag) + sds * rng.standard_normal(len(t))
    nodes = schedule.nodes(np.append(t, day / 365))
    carry = learn_carry(rng, Curves(100.0, t, forwards, np.exp(-RATE * t)), sds, schedule, nodes)
    return carry.curves.forward(day / 365) * (1 + carry.errors[:, nodes == day / 365])


@pytest.mark.parametrize("lag", [0, 1, 2])
@pytest.mark.parametrize("day", [47, 50])
def test_fridays_alone_leave_the_settlement_lag_in_the_band(lag, day):
    low, high = np.quantile(drawn_forwards(FRIDAYS, lag, day), [0.01, 0.99])
    assert low < true_forward(np.array(day), lag) < high


@pytest.mark.parametrize("lag", [0, 1, 2])
def test_daily_expiries_show_the_lag(lag):
    draws = drawn_forwards(np.append(EVERY_WEEKDAY, [44, 51, 58]), lag, 50)
    a_days_interest = 100 * RATE / 365
    assert np.abs(draws - true_forward(np.array(50), lag)).max() < a_days_interest / 2
