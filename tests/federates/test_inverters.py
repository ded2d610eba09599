import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voltpursuit.federates.inverters import delivered, volt_var_setpoints
from voltpursuit.solver.network import Inverters


def inverter(kva=100.0, inject=100.0, absorb=100.0, vars_from=0.0):
    ratings = (np.array([value]) for value in (kva, 100.0, inject, absorb, vars_from))
    return Inverters(("pv",), ("bus",), None, *ratings)


def answer(unit, p, q, available, factor=0.0):
    p, q = delivered(unit, *(np.array([float(x)]) for x in (p, q, available)), factor)
    return p[0], q[0]


@pytest.mark.parametrize(
    ("unit", "asked", "expected"),
    [
        (inverter(), (50, 10, 90), (50, 10)),
        (inverter(), (95, -99, 80), (80, -60)),
        (inverter(), (200, 30, 150), (100, 0)),
        (inverter(), (-5, 30, 0), (0, 30)),
        (inverter(), (90, 99, 40, 0.8), (40, 30)),
        (inverter(), (90, 99, 0, 0.8), (0, 0)),
        (inverter(), (np.nan, np.nan, 70), (70, 0)),
        (inverter(inject=20, absorb=5), (10, 50, 10), (10, 20)),
        (inverter(inject=20, absorb=5), (10, -50, 10), (10, -5)),
        (inverter(vars_from=15), (10, 50, 10), (10, 0)),
    ],
)
def test_setpoints_are_clipped_at_the_power_really_given(unit, asked, expected):
    assert answer(unit, *asked) == pytest.approx(expected)


@given(st.floats(), st.floats(), st.floats(0, 200), st.floats(0.01, 1))
def test_any_setpoint_gives_a_point_of_the_region(p, q, available, factor):
    p, q = answer(inverter(), p, q, available, factor)
    assert 0 <= p <= available
    assert np.hypot(p, q) <= 100 + 1e-9
    assert p >= factor * np.hypot(p, q) - 1e-9


@pytest.mark.parametrize(
    ("voltage", "p", "q"),
    [(0.9, 80, 44), (0.95, 80, 22), (1.0, 80, 0), (1.05, 80, -22), (1.08, 50, -44), (1.2, 0, -44)],
)
def test_the_standards_curves(voltage, p, q):
    found = volt_var_setpoints(inverter(), np.array([voltage]), np.array([80.0]))
    assert np.concatenate(found) == pytest.approx([p, q])


def test_under_volt_var_active_power_gives_way():
    p, q = volt_var_setpoints(inverter(), np.array([1.05]), np.array([100.0]))
    assert (np.hypot(p, q)[0], q[0]) == pytest.approx((100, -22))
