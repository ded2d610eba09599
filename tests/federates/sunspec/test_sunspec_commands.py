"""What is written to a device, in what order, and what never is."""

import asyncio
import math
import time

import pytest
from running import until
from sunspec_rig import Device, Field, Server, at, new_inverter, old_inverter

from voltpursuit.federates.sunspec.actuator import Rules, whole_seconds
from voltpursuit.federates.sunspec.connection import Connection
from voltpursuit.federates.sunspec.device import Order, SunSpecDevice
from voltpursuit.federates.sunspec.registers import Registers
from voltpursuit.federates.sunspec.settings import Address
from voltpursuit.federates.sunspec.settings import Device as Settings

SAFE = {"safety": {"safe_p_ratio": 0.6, "safe_q_ratio": -0.25}}


def test_the_timer_and_its_fallback_come_before_the_value_and_the_enable(model):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server), tables=SAFE) as field:
        assert field.step() == [True, False]
        assert [entry[1:] for entry in device.log] == [
            ("WMaxLimPctRvrtTms", 60), ("WMaxLimPctRvrt", 600), ("WMaxLimPctEnaRvrt", 1),
            ("WMaxLimPct", 500), ("WMaxLimPctEna", 1),
            ("VarSetRvrtTms", 60), ("VarSetRvrt", -110_000), ("VarSetEnaRvrt", 1),
            ("VarSet", -110_000), ("VarSetMod", 4), ("VarSetEna", 1),
        ]  # fmt: skip


def test_the_older_model_is_armed_too_and_its_lack_of_a_fallback_is_named(model):
    device = old_inverter()
    with Server(device) as server, Field(model, at(server), tables=SAFE) as field:
        field.step()
        assert [entry[1:] for entry in device.log] == [
            ("WMaxLimPct_RvrtTms", 60), ("WMaxLimPct", 500), ("WMaxLim_Ena", 1),
            ("VArPct_RvrtTms", 60), ("VArWMaxPct", -250), ("VArPct_Mod", 1), ("VArPct_Ena", 1),
        ]  # fmt: skip
    assert any("roof: it has no fallback value to limit P" in text for text in field.notices)
    # The safe state must outlast the timer, which would release it.
    left = [device[123, name] for name in ("WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms")]
    assert left == [600, 1, 0]


@pytest.mark.parametrize(("tables", "left"), [({}, [1000, 0, 0, 0]), (SAFE, [600, 1, -110_000, 1])])
def test_leaving_sends_the_safe_state(model, tables, left):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server), tables=tables) as field:
        field.step(100, 50)
    names = ("WMaxLimPct", "WMaxLimPctEna", "VarSet", "VarSetEna")
    assert [device[704, name] for name in names] == left
    fallback = ("WMaxLimPctRvrt", "WMaxLimPctEnaRvrt", "VarSetRvrt", "VarSetEnaRvrt")
    assert [device[704, name] for name in fallback] == left


def test_a_device_that_the_safe_state_did_not_reach_is_named(model):
    with Server(new_inverter()) as server, Field(model, at(server)) as field:
        field.step()
        server.__exit__()
    assert "The safe state did not reach roof" in field.notices[-1]


def test_without_write_a_server_sees_only_reads(model):
    with Server(new_inverter()) as server, Field(model, at(server), write=False) as field:
        assert field.step() == field.step(10, 10) == [False, False]
    assert {function for _, function in server.requests} == {3}


def test_only_real_changes_are_written(model):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server), valid_s=300) as field:
        field.step(220, -110), device.written()
        field.step(220, -110), field.step(220.5, -110.5)
        assert device.written() == []
        field.step(222, -110)
        assert device.written() == ["WMaxLimPct"]
        field.step(439.4, 0.4), device.written(), field.step(440, 0)  # the last bit is a change
        assert device.written() == ["WMaxLimPct", "VarSet"]


def test_a_timer_is_renewed_long_before_it_runs_out(model):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server), interval_s=1, valid_s=6) as field:
        until(lambda: field.step()[0] and "VarSetEna" in device.written(), 20)
        began = time.monotonic()
        until(lambda: field.step() and device.log, 20)
        assert 1 < time.monotonic() - began < 6
        until(lambda: len(device.log) == 6, 20)
        assert device.written()[:3] == ["WMaxLimPctRvrtTms", "WMaxLimPct", "WMaxLimPctEna"]


@pytest.mark.parametrize(
    ("hold_s", "interval_s", "timer_s"), [(300, 1, 301), (0, 20, 30), (3, 0.25, 3), (0, 0.1, 1)]
)
def test_a_timer_is_never_zero_outlasts_an_interval_and_ends_soon_after_the_hold(
    hold_s, interval_s, timer_s
):
    assert whole_seconds(hold_s + interval_s, interval_s) == timer_s


def test_values_are_held_to_the_nameplate(model):
    device = new_inverter(kva=200)
    device[702, "VarMaxAbsRtg"], device[702, "WMax"], device[701, "W"] = 600, 1600, 1000
    with Server(device) as server, Field(model, at(server)) as field:
        field.step(400, -150)
        assert (device[704, "WMaxLimPct"], device[704, "VarSet"]) == (1000, -60_000)
        field.step(80, 150)  # half of the setting WMax
        assert (device[704, "WMaxLimPct"], device[704, "VarSet"]) == (500, 150_000)
        device.written(), field.step(math.nan, 150)
        assert device.written() == []
    assert "roof: it is rated 200 kVA, and 440 kVA in the model." in field.notices


def test_the_real_sma_has_no_timer_and_is_commanded_only_if_accepted_by_name(model, shared):
    device = Device.from_dump(shared / "data" / "sunspec" / "sma_day.txt")
    with Server({126: device}) as server:
        with Field(model, at(server, unit=126)) as field:
            assert field.step(1.84, -0.368) == [False, False]
            assert field.read().pv_kw[0] == 1.08
        assert (field.troubles, device.log) == ({("roof", "no_timer")}, [])
        assert field.voltage_pu("mid.a") == pytest.approx(239.2 / 230)
        assert any("Add accept_no_timer = true" in text for text in field.notices)
        with Field(model, at(server, unit=126, accept_no_timer=True)) as field:
            assert field.step(1.84, -0.368)[0]
            assert (device[123, "WMaxLimPct"], device[123, "VArWMaxPct"]) == (5000, -1000)
            device[123, "WMaxLimPct"] = 0  # as it reads back, whatever it was told
            device.written(), field.step(1.84, -0.368)
            assert device.written() == []


@pytest.mark.parametrize(
    ("name", "point", "raw"),
    [("fimer_pvs", (123, "WMaxLimPct"), 27), ("emulated_700", (704, "WMaxLimPct"), 500)],
)
def test_the_other_dumps_take_a_limit_of_5_kw(model, shared, name, point, raw):
    device = Device.from_dump(shared / "data" / "sunspec" / f"{name}.txt")
    with Server(device) as server, Field(model, at(server)) as field:
        assert field.step(5, -1)[0]
        assert device[point] == raw


@pytest.mark.parametrize("kept", [0, 3600])
def test_a_device_that_does_not_keep_its_timer_is_sent_no_value(model, kept):
    device = old_inverter()

    def forget():
        device[123, "WMaxLimPct_RvrtTms"] = device[123, "VArPct_RvrtTms"] = kept

    device.after_write = forget
    with Server(device) as server, Field(model, at(server)) as field:
        assert field.step() == [False, False]
        field.read()
    assert set(device.written()) == {"WMaxLimPct_RvrtTms", "VArPct_RvrtTms"}
    assert field.troubles == {("roof", "no_timer")}


def test_a_device_that_refuses_every_write_is_named_and_tried_again(model):
    device = new_inverter()
    device.functions = {3}
    with Server(device) as server, Field(model, at(server)) as field:
        assert not field.step()[0]
        assert field.read().pv_kw[0] == 300
        assert field.troubles == {("roof", "refused")}
        device.functions = {3, 16}
        until(lambda: field.step()[0], 20)


@pytest.mark.parametrize(("function", "q"), [(6, (0, -250)), (16, (-110_000, 0))])
def test_a_device_may_take_only_one_function_for_writing(model, function, q):
    """A value of two registers is not sent in halves where a percentage will do."""
    device = new_inverter()
    device.functions = {3, function}
    with Server(device) as server, Field(model, at(server)) as field:
        assert field.step()[0]
        assert (device[704, "VarSet"], device[704, "VarSetPct"]) == q
        assert device[704, "VarSetRvrtTms"] == 60


def test_fronius_has_its_enable_toggled_for_each_new_limit(model):
    device = old_inverter(maker="Fronius")
    with Server(device) as server, Field(model, at(server), valid_s=300) as field:
        field.step(220), device.written(), field.step(110)
        expected = [("WMaxLimPct", 250), ("WMaxLim_Ena", 0), ("WMaxLim_Ena", 1)]
        assert [entry[1:] for entry in device.log[1:]] == expected


def test_a_device_without_the_mode_for_vars_is_sent_a_percentage(model):
    device = new_inverter()
    device.after_write = lambda: device.__setitem__((704, "VarSetMod"), 0)
    with Server(device) as server, Field(model, at(server)) as field:
        field.step()
        assert (device[704, "VarSetPct"], device[704, "VarSetEna"]) == (-250, 1)
        field.read()
        assert field.troubles == set()


def test_a_restart_that_clears_the_timers_is_named_and_the_device_armed_again(model):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server), valid_s=300) as field:
        field.step()
        first = device.written()
        device.words = new_inverter().words
        field.step(), field.read()
        assert (device.written(), field.troubles) == (first, {("roof", "restarted")})


def test_a_map_that_has_moved_is_not_written_to_until_it_is_found_again(model):
    device = old_inverter()
    with Server(device) as server, Field(model, at(server)) as field:
        field.step(), field.read()
        moved = server.units[1] = old_inverter(model=113)
        field.link._site.poller.command({0: Order({"limit": 100.0}, 60)}, 20)
        assert moved.log == []
        until(lambda: field.step()[0], 20)
        assert moved.written()[:3] == ["WMaxLimPct_RvrtTms", "WMaxLimPct", "WMaxLim_Ena"]


def test_a_moved_scale_factor_of_the_limit_is_followed(model):
    device = new_inverter()
    with Server(device) as server, Field(model, at(server), valid_s=300, tables=SAFE) as field:
        field.step()
        device[704, "WMaxLimPct_SF"] = -2
        field.step()
        assert (device[704, "WMaxLimPct"], device[704, "WMaxLimPctRvrt"]) == (5000, 6000)


def drive_battery(device, kw):
    """Returns its reading, and the writes of the order and of leaving."""

    async def drive(address):
        connection = Connection(Address.parse(address), 20)
        settings, registers = (
            Settings(element="b1", address=address),
            Registers(connection, 1, True),
        )
        battery = SunSpecDevice(settings, "battery", registers, Rules(1), {"power": 0.0})
        await battery.poll()
        await battery.obey(Order({"power": kw}, 60))
        ordered, device.log = device.log, []
        assert battery.accepted
        assert await battery.leave()
        connection.close()
        return battery.sample, [one[1:] for one in ordered], [one[1:] for one in device.log]

    with Server(device) as server:
        return asyncio.run(drive(server.address))


def test_a_700_series_battery_is_read_commanded_within_its_rating_and_left_idle():
    sample, ordered, left = drive_battery(new_inverter(battery=True), -400)
    assert (sample.kva, sample.charge) == (300 - 20j, 0.625)
    assert ordered == [
        ("WSetRvrtTms", 60), ("WSetRvrt", 0), ("WSetEnaRvrt", 1),
        ("WSet", -352_000), ("WSetMod", 1), ("WSetEna", 1),
    ]  # fmt: skip
    assert left == [("WSet", 0), ("WSetEna", 1)]


@pytest.mark.parametrize(("kw", "percent"), [(50, 250), (-100, -500), (999, 1000)])
def test_an_older_battery_is_held_between_two_equal_bounds(kw, percent):
    storage = {"WChaMax": 200, "WChaMax_SF": 3, "ChaState": 40, "ChaState_SF": 0, "StorCtl_Mod": 0}
    storage |= {"OutWRte": 1000, "InWRte": 1000, "InOutWRte_SF": -1, "InOutWRte_RvrtTms": 0}
    sample, ordered, left = drive_battery(old_inverter(more=[(124, storage)]), kw)
    assert sample.charge == 0.4
    bounds = [("OutWRte", percent), ("InWRte", -percent)]
    assert ordered == [("InOutWRte_RvrtTms", 60), *bounds, ("StorCtl_Mod", 3)]
    assert left[:2] == [("OutWRte", 0), ("InWRte", 0)]


def test_a_scheduled_battery_is_sent_its_setpoint_and_idles_without_one(model):
    device = new_inverter(kva=100, battery=True)
    device[701, "W"] = 0
    with Server(device) as server, Field(model, at(server, "b1"), scheduled=[0]) as field:
        for battery_kva, sent in (([-60 + 10j], (-60_000, 10_000)), ([], (0, 0))):
            field.step(battery_kva=battery_kva)
            assert (device[704, "WSet"], device[704, "VarSet"]) == sent
    assert "WMaxLimPct" not in device.written()
    assert "b1: it is rated 80 kW charging, and the model counts on 100." in " ".join(field.notices)
