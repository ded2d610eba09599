"""Devices that are laid out oddly, asleep, slow, gone or lying."""

import itertools
import math

import numpy as np
import pytest
from running import until
from sunspec_rig import Device, Field, Server, at, meter_model, new_inverter, old_inverter

from voltpursuit.agent.commands.scan import scan
from voltpursuit.federates.link import FederationError
from voltpursuit.solver.errors import VoltpursuitError


def short_common():
    device = old_inverter()
    device[1, "L"] = 65
    del device.words[2 + 67]
    return device


def wrong_length(length):
    device = old_inverter()
    device[103, "L"] = length
    return device


def small_reads():
    device = new_inverter()
    device.most_registers = 50
    return device


def busy():
    device, answers = new_inverter(), itertools.cycle([6, None])
    device.before = lambda *_: next(answers)
    return device


LAYOUTS = {
    "700 series": (new_inverter, {}),
    "integers": (old_inverter, {}),
    "floats": (lambda: old_inverter(model=113), {}),
    "base 0 and unit 247": (lambda: old_inverter(base=0), {"unit": 247}),
    "base 50000": (lambda: old_inverter(base=50000), {}),
    "a chain that ends in zeros": (lambda: old_inverter(end=(0, 0)), {"unit": 71}),
    "no end marker": (lambda: old_inverter(end=()), {}),
    "model 1 is 65 long": (short_common, {}),
    "a length that is too small": (lambda: wrong_length(30), {}),
    "a length that is too large": (lambda: wrong_length(52), {}),
    "low word first": (
        lambda: old_inverter(model=113, low_word_first=True),
        {"word_order": "low_first"},
    ),
    "50 registers at most": (small_reads, {}),
    "busy at every other request": (busy, {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_is_read_and_commanded(model, layout):
    make, keys = LAYOUTS[layout]
    with Server({keys.get("unit", 1): make()}) as server, Field(model, at(server, **keys)) as field:
        assert field.step() == [True, False]
        seen = field.read()
    assert (seen.pv_kw[0], seen.pv_kvar[0], field.troubles) == (300, -20, set())
    assert field.voltage_pu("mid.c") == pytest.approx(1.02, abs=1e-4)
    assert np.isfinite(seen.voltage_pu).sum() == 3


def test_a_device_that_wants_silence_after_connecting_gets_it(model):
    with Server(new_inverter(), silence_s=0.3) as server:
        assert scan(server.address).measurements["W"] == 300_000
        with Field(model, at(server)) as field:
            assert field.read().pv_kw[0] == 300


def test_units_share_one_connection_and_one_unit_may_hold_an_inverter_and_the_meter(model):
    both = old_inverter(more=[(1, {"Mn": "Meter maker"}), meter_model()])
    with Server({1: both, 2: new_inverter(990), 3: new_inverter(battery=True)}) as server:
        devices = at(server), at(server, "field", unit=2), at(server, "B1", unit=3)
        with Field(model, *devices, at(server, "Source")) as field:
            assert field.step() == [True, True]
            seen = field.read()
    assert server.connections == 1
    assert seen.source_kva.tolist() == [100 + 10j, 200 + 20j, 300 + 30j, 600 + 60j]
    assert field.voltage_pu("head.a") == pytest.approx(1.03, abs=1e-3)
    assert seen.demand_kva[model.network.loads.names.index("storage.b1")] == -300 + 20j
    assert (seen.battery_kva[0], seen.stored_kwh[0]) == (300 - 20j, 250)
    assert server.units[3].log == []


@pytest.mark.parametrize(
    ("number", "keys", "expected"),
    [
        (213, {"sign": -1}, [-100 - 10j, -200 - 20j, -300 - 30j, -600 - 60j]),
        (
            203,
            {"q_reading_sign": -1, "phases": "BCA"},
            [300 - 30j, 100 - 10j, 200 - 20j, 600 - 60j],
        ),
        (204, {"by_phase": False}, [math.nan] * 3 + [600 + 60j]),
    ],
)
def test_a_meter_takes_its_signs_and_phases(model, number, keys, expected):
    meter = Device((1, {}), meter_model(number))
    with Server(meter) as server, Field(model, at(server, "source", **keys)) as field:
        np.testing.assert_allclose(field.read().source_kva, expected)


def test_positions_are_read_from_the_registers_that_are_named(model):
    relay = Device(base=0)
    relay.words = [0, 0, 1]
    with Server({1: new_inverter(), 9: relay}) as server:
        position = {"control": "bank", "address": server.address, "unit": 9, "register": 2}
        with Field(model, at(server), position=[position | {"table": "input"}]) as field:
            assert field.read().positions.tolist() == [1.0]
            relay.words[2] = 0
            assert field.read().positions.tolist() == [0.0]
    assert (9, 4) in server.requests


def test_available_power_is_read_where_it_is_given(model):
    device = old_inverter(more=[(122, {"WAval": 390, "WAval_SF": 3})])
    with Server(device) as server, Field(model, at(server)) as field:
        assert field.read().available_kw[0] == 390


@pytest.mark.parametrize(
    ("nameplate_v", "keys", "pu", "notice"),
    [
        (None, {}, math.nan, "its voltage is not used"),
        (480, {}, 1.0104, "its own nominal 277.1 V is taken for 1 pu"),
        (None, {"nominal_v": 277}, 1.0108, None),
    ],
)
def test_a_voltage_of_another_level_is_put_in_per_unit_or_left_out(
    model, nameplate_v, keys, pu, notice
):
    device = new_inverter()
    device[701, "VL1"] = device[701, "VL2"] = device[701, "VL3"] = 2800
    if nameplate_v:
        device[702, "VNomRtg"], device[702, "V_SF"] = nameplate_v, 0
    with Server(device) as server, Field(model, at(server, **keys)) as field:
        field.read(), field.read()
    assert field.voltage_pu("mid.a") == pytest.approx(pu, abs=1e-4, nan_ok=True)
    assert [notice in text for text in field.notices] == [True] * bool(notice)


def test_the_real_sma_by_night_is_asleep_and_wakes_with_all_its_ratings(model, shared):
    night, day = (
        Device.from_dump(shared / f"data/sunspec/sma_{when}.txt") for when in ("night", "day")
    )
    with Server(night) as server, Field(model, at(server, accept_no_timer=True)) as field:
        seen = field.read()
        assert (seen.pv_kw[0], seen.pv_kvar[0], field.troubles) == (0, 0, {("roof", "asleep")})
        assert np.isnan(seen.voltage_pu).all()
        server.units[1] = day
        field.step(3, 3)
        assert (field.troubles, day[123, "VArWMaxPct"]) == (set(), 5000)  # its 1.84 kvar


@pytest.mark.parametrize(
    ("point", "raw", "trouble"),
    [
        ("W", -(2**15), "implausible"),
        ("W_SF", -(2**15), "implausible"),
        ("W_SF", 4, "implausible"),
        ("InvSt", 6, "fault"),
    ],
)
def test_a_lie_is_named_and_never_passed_on(model, point, raw, trouble):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server)) as field:
        device[701, point] = raw
        assert not abs(field.read().pv_kw[0] - 300) > 0
    assert ("roof", trouble) in field.troubles


@pytest.mark.parametrize("most_registers", [125, 50])
def test_a_value_is_never_taken_with_another_moments_scale_factor(model, most_registers):
    """The scale factor moves first, and the value follows a read or two later."""
    device = new_inverter()
    device.most_registers = most_registers
    with Server(device) as server, Field(model, at(server)) as field:
        field.read()
        states = iter([(3000, 1)] * math.ceil(120 / most_registers))

        def rescale(*_):
            device[701, "W"], device[701, "W_SF"] = next(states, (30000, 1))

        device.before = rescale
        assert field.read().pv_kw[0] == 300
        assert field.troubles == {("roof", "moving_scale")}
        field.read()
        assert field.troubles == set()


@pytest.mark.parametrize("keys", [{}, {"q_reading_sign": -1}])
def test_q_that_mirrors_its_setpoint_is_named_and_then_sent_as_zero(model, keys):
    device = new_inverter()
    device.after_write = lambda: device.__setitem__((701, "Var"), -device[704, "VarSet"] // 100)
    safe = {"safety": {"safe_q_ratio": -0.25}}
    with Server(device) as server, Field(model, at(server, **keys), tables=safe) as field:
        for _ in range(6):
            field.step()
        right = (set(), -110_000) if keys else ({("roof", "q_reversed")}, 0)
        assert (field.troubles, device[704, "VarSet"]) == right
        assert device[704, "VarSetRvrt"] == right[1]


@pytest.mark.parametrize("shared_address", [False, True])
def test_a_silent_device_is_not_waited_for_and_is_taken_back(model, shared_address):
    """Its timeout is a minute: were it waited for at each step, this test would not end."""
    healthy, mute = new_inverter(), new_inverter(990)
    with Server({1: healthy}) as one, Server({}) as other:
        second = one if shared_address else other
        second.units[2] = mute
        devices = at(one), at(second, "field", unit=2)
        with Field(model, *devices, interval_s=0.5, timeout_s=60) as field:
            until(lambda: field.step() == [True, True], 20)
            mute.delay_s = 50
            for kw in range(10, 400, 10):
                field.step(kw)
            assert ("field", "slow") in field.troubles
            until(lambda: field.step(440) and healthy[704, "WMaxLimPct"] == 1000, 20)
            assert mute[704, "WMaxLimPct"] == 222
            second.__exit__()  # and it restarts
            until(lambda: field.read() and ("field", "silent") in field.troubles, 20)
            assert np.isnan(field.read().pv_kw[1])
            with Server({1: healthy, 2: (mute := new_inverter(990))}, second.port):
                until(lambda: field.step() == [True, True], 20)
                assert mute.written()[0] == "WMaxLimPctRvrtTms"


def test_a_slow_unit_is_still_read_and_commanded_and_its_replies_go_to_no_other(model):
    slow = new_inverter(990)
    slow.delay_s, slow[701, "W"] = 0.06, 7000
    with (
        Server({1: new_inverter(), 2: slow}) as server,
        Field(model, at(server), at(server, "field", unit=2), interval_s=0.1) as field,
    ):
        until(lambda: field.step() == [True, True], 30)
        until(lambda: field.read().pv_kw.tolist() == [300, 700], 20)
        until(lambda: field.step() and ("field", "slow") in field.troubles, 20)
    assert server.connections == 1


def test_with_no_device_at_all_the_link_and_scan_say_why(model):
    with Server(new_inverter()) as server:
        server.units[1].words[0] = 0
        with pytest.raises(VoltpursuitError, match="has no SunSpec marker"):
            scan(server.address)
    field = Field(model, at(server))
    field.link._join_timeout_s = 0.1
    with pytest.raises(FederationError, match=r"roof takes no connection \(Connection refused"):
        field.link.join()
    field.link.leave()
