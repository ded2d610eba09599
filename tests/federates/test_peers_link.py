import json
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path

import helics
import numpy as np
import pytest
from peer_rig import FEEDER, PATIENT, START_S, Peer, Waiter, federation

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.helics.peers.link import open_link
from voltpursuit.federates.helics.peers.settings import Topics
from voltpursuit.federates.link import Command, FederationError, Terms
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError

OUT = {"key": "set/{name}", "unit": "kVA"}
SUN = {"key": "sun", "unit": "W/m2"}
ANSWER = Setpoints(np.array([600.0, 110.0]), np.array([-150.0, 20.0]))
approx = pytest.approx


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("rig") / "rig.dss"
    path.write_text(FEEDER)
    with closing(open_model(FeederSource(path))) as opened:
        yield opened


def first_reading(model, topics, values, units=None):
    kinds = {float: "double", int: "int64", complex: "complex", str: "string"}
    offers = {
        key: (
            kinds.get(type(value))
            or ("complex_vector" if isinstance(value[0], complex) else "double_vector"),
            (units or {}).get(key, ""),
        )
        for key, value in values.items()
    }
    with federation(model, {"setpoint": OUT} | topics, offers, {0: values}) as (link, _):
        link.join()
        return link.receive(START_S).measurement


def test_the_head_meter_is_read_by_phase_and_in_all(model):
    tables = [{"key": "head_{PHASE}", "unit": "kVA"}, {"key": "head", "unit": "MVA", "sign": -1}]
    values = {"head_A": 1 + 4j, "head_B": 2 + 5j, "head_C": 3 + 6j, "head": -0.006 - 0.015j}
    measured = first_reading(model, {"source": tables}, values)
    assert measured.source_kva == approx([1 + 4j, 2 + 5j, 3 + 6j, 6 + 15j])


DEMAND = [60 + 15j, 10 + 2j, 30 - 4j]
WAYS = {
    "complex, in the peer's own letter case": (
        {"key": "grid/{name}", "unit": "VA"},
        {"grid/Mill": 60e3 + 15e3j, "grid/HOUSE1": 10e3 + 2e3j, "grid/house2": 30e3 - 4e3j},
    ),
    "two vectors of injections, in the order of the names": (
        [
            {"key": key, "unit": unit, "sign": -1, "names": ["house*", "mill"]}
            for key, unit in (("p", "MW"), ("q", "kVAr"))
        ],
        {"p": [-0.01, -0.03, -0.06], "q": [-2.0, 4.0, -15.0]},
    ),
    "a vector of pairs": ({"key": "s", "unit": "kVA"}, {"s": [60.0, 15, 10, 2, 30, -4]}),
    "a complex vector": ({"key": "s", "unit": "kVA"}, {"s": DEMAND}),
    "per phase": (
        {"key": "{name}_{PHASE}", "unit": "kVA"},
        {"mill_A": 10 + 5j, "mill_B": 20 + 5j, "mill_C": 30 + 5j}
        | {"house1_A": 10 + 2j, "house2_BC": 30 - 4j},
    ),
    "strings": (
        {"key": "{name}", "unit": "VA", "type": "string"},
        {"mill": "+60000+15000j VA", "house1": "10198.039027+11.309932d", "house2": "3e4 - 4e3i"},
    ),
    "JSON by name": (
        {"key": "s", "unit": "kVA"},
        {"s": json.dumps({"House2": [30, -4], "Mill": "60+15j", "other": 1, "House1": [10, 2]})},
    ),
    "parts of complex numbers, and a later table that wins": (
        [
            {"key": "all", "unit": "pu"},
            {"key": "{name}", "unit": "kW"},
            {"key": "{name}", "unit": "kvar"},
        ],
        {"all": 3.0} | dict(zip(("mill", "house1", "house2"), DEMAND, strict=True)),
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_giving_a_demand_reads_the_same(model, way):
    tables, values = WAYS[way]
    assert first_reading(model, {"load": tables}, values).demand_kva == approx(DEMAND)


def test_a_total_is_shared_by_size_and_keeps_the_models_power_factor(model):
    tables = [
        {"key": "{bus}/p", "unit": "kW", "names": "house*"},
        {"key": "level", "unit": "%", "names": "mill"},
    ]
    reading = first_reading(model, {"load": tables}, {"far/p": 30.0, "level": 50.0})
    assert reading.demand_kva == approx([45 + 15j, 10 + 5j, 20 + 10j])


def test_a_thousand_loads_take_one_table(tmp_path):
    more = "".join(f"new load.n{k} bus1=far.1 phases=1 kv=2.4 kw=0.1\n" for k in range(1000))
    (tmp_path / "many.dss").write_text(FEEDER.replace("set voltage", more + "set voltage"))
    values = {f"grid/N{k}": complex(k, -k) for k in range(1000)}
    with closing(open_model(FeederSource(tmp_path / "many.dss"))) as many:
        table = {"key": "grid/{name}", "unit": "VA", "names": "n*"}
        reading = first_reading(many, {"load": table}, values)
    assert 1000 * reading.demand_kva[3:] == approx(list(values.values()))


def test_sun_output_voltage_and_positions(model):
    topics = {
        "irradiance": {"key": "sun", "unit": "W/sf", "names": "roof"},
        "available": {"key": "{name}/dc", "unit": "W", "names": "farm"},
        "output": {"key": "{name}/out", "unit": "kVA", "sign": -1, "optional": True},
        "voltage": {"key": "v/{bus}.{node}", "unit": "V", "optional": True},
        "position": [
            {"key": "{name}/tap", "unit": "step", "names": "tap.*"},
            {"key": "{name}/state", "unit": "state", "names": "capacitor.*"},
        ],
        "rename": {"Farm": "Site 7"},
    }
    values = {"sun": 50.0, "Site 7/dc": 7e5, "roof/out": -40 + 3j, "v/far.2": -1500 - 2000j}
    reading = first_reading(model, topics, values | {"reg/tap": -4, "bank/state": "OPEN"})
    assert reading.irradiance_w_m2 == approx([math.nan, 538.1955], nan_ok=True)
    assert reading.available_kw == approx([700, math.nan], nan_ok=True)
    assert (reading.pv_kw[1], reading.pv_kvar[1]) == (40, -3)
    metered = np.flatnonzero(np.isfinite(reading.voltage_pu))
    assert [model.network.probes.names[i] for i in metered] == ["far.b"]
    assert reading.voltage_pu[metered] == approx(2500 * math.sqrt(3) / 4160)
    assert dict(zip(model.controls.names, reading.positions, strict=True)) == approx(
        {"tap.reg": 0.975, "capacitor.bank": 0}
    )
    assert reading.demand_kva == approx(model.state.demand_kva)


@pytest.mark.parametrize(
    ("value", "fault"),
    [([1.0, 2.0], "holds 2 numbers, not 3"), ("n/a", "cannot be read"), ("5 MW", "is in MW")],
)
def test_a_message_that_makes_no_sense_reads_nan_and_is_named(model, caplog, value, fault):
    reading = first_reading(model, {"load": {"key": "p", "unit": "kW"}}, {"p": value})
    assert np.isnan(reading.demand_kva).all()
    assert fault in caplog.text


def test_setpoints_in_every_type(model):
    tables = [
        {"key": "{NAME}/p", "unit": "W"},
        {"key": "{name}/s_{PHASE}", "unit": "VA", "sign": -1},
        {"key": "q", "unit": "kvar", "type": "vector", "names": ["roof", "farm"]},
        {"key": "{name}/limit", "unit": "%", "type": "string", "names": "roof"},
        {"key": "all", "unit": "kVA", "type": "string"},
    ]
    keys = ["FARM/p", "farm/s_C", "roof/s_B", "q", "roof/limit", "all", "rig/agent/status"]
    topics = {"irradiance": SUN, "setpoint": tables}
    script = {0: {"sun": 500.0}, 60: {}}
    with federation(model, topics, {"sun": "double"}, script, keys) as (link, peer):
        notices = " ".join(link.join())
        link.receive(START_S)
        link.send(Command(ANSWER, 60.0))
    heard = peer.heard[60]
    assert heard["FARM/p"] == 600e3
    assert (heard["farm/s_C"], heard["roof/s_B"]) == approx((-200e3 + 50e3j, -110e3 - 20e3j))
    assert heard["q"] == [20, -150]
    assert float(heard["roof/limit"]) == approx(110)
    assert json.loads(heard["all"]) == {"farm": [600, -150], "roof": [110, 20]}
    assert heard["rig/agent/status"] == "optimal"
    assert "Nobody subscribes to 'ROOF/p', 'farm/s_A', 'farm/s_B':" in notices
    assert "No topic gives the demand of mill, house1, house2" in notices
    assert "no topic gives their taps" in notices


def test_a_peer_that_takes_no_limit_gets_the_power_to_give_now(model):
    topics = {"irradiance": SUN, "setpoint": OUT, "clip_setpoints": True}
    arguments = {"sun": "double"}, {0: {"sun": 100.0}, 60: {}}, ["set/farm", "set/roof"]
    with federation(model, topics, *arguments, min_power_factor=0.8) as (link, peer):
        link.join()
        link.receive(START_S)
        link.send(Command(ANSWER, 60.0))
    assert peer.heard[60] == approx({"set/farm": 90 - 67.5j, "set/roof": 10 + 7.5j})


@pytest.mark.parametrize(
    ("times", "more", "seen", "measured"),
    [
        (range(0, 126, 7), {}, [0, 56, 119], [0, 60, 120]),
        ([0, 150], {}, [0, 0, 0, 150], [0, 60, 120, 180]),
        ([0, 150], {"period_s": 90}, [0, 0, 0, 150], [0, 60, 90, 180]),
        ([30], {}, [math.nan, 30], [-math.inf, 60]),
        (range(4), {"time_unit_s": 60, "offset_s": 120}, [2, 3], [0, 60]),
    ],
    ids=["faster", "slower", "overdue", "late", "counts steps"],
)
def test_peers_of_another_period_until_they_leave(model, times, more, seen, measured):
    topics = {"irradiance": SUN, "setpoint": OUT} | more
    script = {time: {"sun": float(time)} for time in times}
    with federation(model, topics, {"sun": "double"}, script) as (link, peer):
        link.join()
        peer.join(30)  # with nothing to listen to, it runs ahead and leaves
        readings = [link.receive(START_S + 60 * step) for step in range(len(seen) + 1)]
    assert readings.pop() is None
    assert [r.measurement.irradiance_w_m2[0] for r in readings] == approx(seen, nan_ok=True)
    assert [r.measured_s["irradiance_w_m2"][0] - START_S for r in readings] == measured


@pytest.mark.parametrize("listens", [(), ["set/farm"]], ids=["granted it", "waits for it"])
def test_a_peer_at_the_maximum_time_has_not_left_and_its_queries_are_freed(
    model, monkeypatch, listens
):
    alive = set()
    create, free = helics.helicsCreateQuery, helics.helicsQueryFree
    monkeypatch.setattr(helics, "helicsCreateQuery", lambda *a: alive.add(q := create(*a)) or q)
    monkeypatch.setattr(helics, "helicsQueryFree", lambda q: alive.remove(q) or free(q))
    arguments = {"irradiance": SUN, "setpoint": OUT}, {"sun": "double"}, {0: {"sun": 7.0}}, listens
    with federation(model, *arguments, kind=Waiter) as (link, peer):
        link.join()
        for step in range(5):
            assert link.receive(START_S + 60 * step).measurement.irradiance_w_m2[0] == 7
        peer.done.set()
        if not listens:
            peer.join(30)
            assert link.receive(START_S + 300) is None
    assert not alive


@pytest.mark.parametrize("listens", [(), ["set/farm"]], ids=["runs ahead", "in step"])
@pytest.mark.parametrize(
    ("minutes", "missed"),
    [([0, 1, 2], True), ([0, 4, 8], False), ([0, 1, 9], False), ([0, 6, 30], False)],
    ids=["leaves", "slower", "pauses", "outlasts"],
)
def test_one_of_two_publishers_is_missed_once_its_values_are_used(model, listens, minutes, missed):
    topics = Topics(irradiance=SUN, load={"key": "level", "unit": "pu"}, setpoint=OUT)
    with closing(Broker(3, federation=PATIENT)) as broker:
        sun = {60 * minute: {"sun": 1.0} for minute in range(12)}
        level = {60 * minute: {"level": 1.0} for minute in minutes}
        peers = [
            Peer(broker, {"sun": "double"}, sun, listens),
            Peer(broker, {"level": "double"}, level, name="meter"),
        ]
        link = open_link(topics, Terms("rig", broker.address, PATIENT, 0.0, 60.0), model)
        try:
            link.join()
            peers[1].join(30)
            with pytest.raises(FederationError, match="'meter'") if missed else nullcontext():
                assert all(link.receive(60 * minute) for minute in range(6 if missed else 12))
        finally:
            link.leave()
            peers[0].join(30)


def test_two_agents_share_a_peer(model):
    def agent(name):
        topics = Topics(irradiance=SUN, setpoint={"key": "{feeder}/{name}", "unit": "kW"})
        link = open_link(topics, Terms(name, broker.address, PATIENT, 0.0, 60.0), model)
        try:
            link.join()
            for time_s in (0, 60):
                sun = link.receive(time_s).measurement.irradiance_w_m2
                link.send(Command(Setpoints(sun, sun), 60.0))
        finally:
            link.leave()

    with closing(Broker(3, federation=PATIENT)) as broker, ThreadPoolExecutor() as pool:
        script = {0: {"sun": 1.0}, 60: {"sun": 2.0}, 120: {}}
        peer = Peer(broker, {"sun": "double"}, script, ["east/farm", "west/farm"])
        list(pool.map(agent, ["east", "west"]))
        peer.join(30)
    assert peer.heard == {t: {"east/farm": t / 60, "west/farm": t / 60} for t in (60, 120)}


@pytest.mark.parametrize(
    ("table", "offer", "words"),
    [
        ({"key": "grid/{name}/pwr"}, "double", ["'grid/mill/pwr'", "are 'grid/mill/power'"]),
        ({"key": "zzz", "optional": True}, "double", ["nobody publishes 'zzz'", "'sun'"]),
        ({}, ("double", "W"), ["published in W, not kW"]),
        ({"type": "double"}, "complex", ["published as a complex", 'type = "complex"']),
        ({"unit": "kVA"}, "double", ["is a real number", "two tables"]),
    ],
)
def test_a_key_that_does_not_fit_its_publisher_stops_the_start(model, table, offer, words):
    table = {"key": "grid/{name}/power", "unit": "kW", "names": "mill"} | table
    offers = {"grid/mill/power": offer, "sun": "double"}
    with (
        federation(model, {"load": table, "setpoint": OUT}, offers, {}) as (link, _),
        pytest.raises(InputError) as raised,
    ):
        link.join()
    for expected in ["rig.toml, topics.load, table 1", *words]:
        assert expected in str(raised.value)


@pytest.mark.parametrize(
    ("topics", "words"),
    [
        ({"load": {"key": "p", "unit": "W", "names": "mil"}}, "no load that matches 'mil'.*'mill'"),
        ({"setpoint": {"key": "p", "unit": "W"}}, "would carry the setpoints of farm, roof"),
        ({"setpoint": [OUT, OUT | {"unit": "W"}]}, "already carries"),
        ({"rename": {"farn": "x"}}, "nothing named 'farn'.*'farm'"),
    ],
)
def test_a_mapping_that_does_not_fit_the_model_needs_no_broker(model, topics, words):
    topics = Topics(**{"irradiance": SUN, "setpoint": OUT} | topics)
    with pytest.raises(InputError, match=words):
        open_link(topics, Terms("rig", "", PATIENT, 0.0, 60.0), model, Path("rig.toml"))
