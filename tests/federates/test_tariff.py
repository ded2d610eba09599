"""Prices as people write them, and the slots of a schedule that follow them."""

import datetime as dt

import numpy as np
import pytest

from voltpursuit.agent.control.storage.slots import slot_edges, slot_prices
from voltpursuit.federates.profiles.clock import DAY_S, Span
from voltpursuit.federates.profiles.reader import read_profiles
from voltpursuit.federates.profiles.settings import ProfileSource
from voltpursuit.solver.errors import InputError

HOURLY = [0.1] * 7 + [0.3] * 15 + [0.1] * 2


def rows(form, factor=1):
    return "".join(form.format(hour, price * factor) for hour, price in enumerate(HOURLY))


def read(folder, text, date=None, **keys):
    (folder / "tariff.csv").write_text(text)
    source, span = (
        ProfileSource(file="tariff.csv", **keys),
        Span(0.0, DAY_S - 60, date, None, DAY_S),
    )
    return read_profiles(folder / "tariff.csv", [(source, "price")], span)[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,price\n00:00,0.1\n07:00,0.3\n22:00,0.1\n", {}),
        ("time,price\n07:00,0.3\n22:00,0.1\n", {}),
        ("time,price\n00:00,0.1\n07:00,0.3\n22:00,0.1\n24:00,0.1\n", {}),
        ("time_s,price\n0,0.1\n25200,0.3\n79200,0.1\n", {}),
        ("time_s,price\n0,0.1\n25199,0.1\n25200,0.3\n79199,0.3\n79200,0.1\n86400,0.1\n", {}),
        ("Zeit;Preis\n00:00;0,1\n07:00;0,3\n22:00;0,1\n", {}),
        ("time,price_per_kwh\n" + rows("{:02}:00,{}\n"), {}),
        ("time,load,LMP ($/MWh)\n" + rows("{:02}:00,0.5,{}\n", 1000), {}),
        ("time,cents\n" + rows("{:02}:00,{}\n", 100), {"scale": 0.01}),
        (rows("{1}\n"), {"step_s": 3600}),
        ("time,price\n" + rows("2025-06-21 {:02}:00,{}\n"), {"date": dt.date(2025, 6, 21)}),
    ],
)
def test_each_price_holds_until_the_next_and_the_day_comes_again(tmp_path, text, keys):
    price = read(tmp_path, text, **keys)
    assert [price.at(3600 * hour + 3540) for hour in range(24)] == pytest.approx(HOURLY)
    edges_s = slot_edges(12 * 3600.0, DAY_S, 60.0, price)
    expected = np.take(HOURLY, (edges_s[:-1] // 3600 % 24).astype(int))
    assert slot_prices(price, edges_s) == pytest.approx(expected)


def test_a_slot_ends_where_the_price_changes(tmp_path):
    price = read(tmp_path, "time,price\n00:00,0.1\n07:10,0.3\n")
    assert DAY_S + 7 * 3600 + 600 in slot_edges(12 * 3600.0, DAY_S, 60.0, price)


def test_dated_prices_that_end_before_the_run_are_refused(tmp_path):
    text = "time,price\n" + "".join(f"2025-06-21 {hour:02}:00,0.1\n" for hour in range(12))
    with pytest.raises(InputError, match="does not cover the run"):
        read(tmp_path, text, dt.date(2025, 6, 21))
