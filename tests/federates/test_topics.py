"""Our own topics, over a real broker."""

import itertools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from voltpursuit.federates.controls import Controls
from voltpursuit.federates.helics import sources
from voltpursuit.federates.helics.addresses import split_address
from voltpursuit.federates.helics.agent_link import NativeLink
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.helics.federate import Federate, core_options
from voltpursuit.federates.helics.plant_link import PlantLink
from voltpursuit.federates.helics.topics import Outbox
from voltpursuit.federates.link import Command, FederationError, PeerLeft, Terms, Tick
from voltpursuit.federates.mailbox import Instructions, Order
from voltpursuit.federates.settings import Federation
from voltpursuit.federates.signals import MEASUREMENTS, Measurement, Setpoints, element_names
from voltpursuit.solver.errors import InputError

START_S = 3600.0
PATIENT = Federation(heartbeat_timeout_s=30)


def model(loads=("a", "b"), inverters=("x", "y")):
    network = SimpleNamespace(
        loads=SimpleNamespace(names=loads),
        inverters=SimpleNamespace(names=inverters),
        probes=SimpleNamespace(names=("bus.a",)),
        source=SimpleNamespace(nodes=()),
        batteries=SimpleNamespace(names=()),
    )
    return SimpleNamespace(network=network, controls=Controls())


def state(time_s, demand=(1 + 2j, 3 + 4j), sun=(100.0, 200.0)):
    sun = np.array(sun)
    return Measurement(time_s, np.array(demand), sun, sun, sun, sun, np.ones(1), np.zeros(0))


def together(*sides, federation=PATIENT):
    """Run each side on a thread, with the terms for a feeder name. Returns results or errors."""
    with (
        closing(Broker(len(sides), federation=federation)) as broker,
        ThreadPoolExecutor(8) as pool,
    ):

        def terms(feeder="f"):
            return Terms(feeder, broker.address, federation, START_S, 60.0)

        futures = [pool.submit(side, terms) for side in sides]
        return [future.exception() or future.result() for future in futures]


def plant(states, feeder="f"):
    def side(terms):
        link = PlantLink(
            model(), Instructions(model(), (), Setpoints(np.full(2, 7.0), np.zeros(2)))
        )
        try:
            link.join(terms(feeder))
            times = [START_S + 60 * step for step in range(len(states))]
            return [
                link.exchange(Tick(now, True, now, following), one)
                for now, one, following in zip(times, states, [*times[1:], math.inf], strict=True)
            ]
        finally:
            link.leave()

    return side


def agent(steps, feeder="f", own=None, answer=lambda seen: seen.irradiance_w_m2):
    def side(terms):
        link, readings = NativeLink(terms(feeder), own or model()), []
        try:
            notices = link.join()
            for step in range(steps):
                readings.append(link.receive(START_S + 60 * step))
                if readings[-1] is not None:
                    p_kw = answer(readings[-1].measurement)
                    link.send(Command(Setpoints(p_kw, -p_kw), 60.0))
            return notices, readings
        finally:
            link.leave()

    return side


@pytest.mark.parametrize("core_type", ["zmq", "tcp"])
def test_setpoints_answer_the_measurement_of_the_same_time(core_type):
    states = [state(START_S + 60 * step, sun=(step, 2.0 * step)) for step in range(20)]
    federation = PATIENT.model_copy(update={"core_type": core_type})
    answers, _ = together(plant(states), agent(20), federation=federation)
    assert [answer.time_s for answer in answers] == [one.time_s for one in states]
    assert [list(answer.setpoints.p_kw) for answer in answers] == [[k, 2 * k] for k in range(20)]


def test_two_feeders_share_a_broker():
    first, second = [state(START_S, sun=(1.0, 2.0))], [state(START_S, sun=(3.0, 4.0))]
    one, two, *_ = together(plant(first, "f"), plant(second, "g"), agent(1, "f"), agent(1, "g"))
    assert list(one[0].setpoints.p_kw) == [1, 2]
    assert list(two[0].setpoints.p_kw) == [3, 4]


def test_vectors_are_matched_by_name_and_not_by_place():
    own = model(loads=("B", "ghost", "A"), inverters=("Y",))
    answers, (notices, readings) = together(plant([state(START_S)]), agent(1, own=own))
    np.testing.assert_array_equal(readings[0].measurement.demand_kva, [3 + 4j, np.nan, 1 + 2j])
    np.testing.assert_array_equal(readings[0].measured_s["demand_kva"], [START_S, np.nan, START_S])
    assert [notice.partition(". ")[0] for notice in notices] == [
        "f/plant/names lacks 1 of 3 loads: ghost",
        "f/plant/names has further inverters: x",
    ]
    assert list(answers[0].setpoints.p_kw) == [7, 200]


def test_a_wrong_length_reads_nan_and_a_lost_message_keeps_its_age():
    states = [state(START_S), None, state(START_S + 120, demand=(1j,))]
    _, (_, readings) = together(plant(states), agent(3))
    assert readings[1].measured_s["demand_kva"] == START_S
    assert np.isnan(readings[2].measurement.demand_kva).all()
    assert list(readings[2].measurement.irradiance_w_m2) == [100, 200]


def test_the_plant_keeps_the_last_valid_setpoint_in_place_of_a_bad_one():
    replies = iter([[1.0, 2.0], [np.nan, 3.0], [-1e49, np.inf], [5.0]])
    answers, _ = together(
        plant([state(START_S)] * 4), agent(4, answer=lambda seen: np.array(next(replies)))
    )
    assert list(answers[1].setpoints.p_kw) == [1, 3]
    assert answers[2:] == [None, None]


def test_another_feeder_name_is_an_error_that_names_the_one_published():
    errors = together(plant([state(START_S)], "north"), agent(1, "south"))
    assert all(isinstance(error, FederationError) for error in errors)
    assert "Nobody publishes south/plant/names. There is north/plant/names." in str(errors[1])


def test_another_feeder_is_refused():
    _, error = together(plant([state(START_S)]), agent(1, own=model(inverters=("p", "q"))))
    assert "lacks 2 of 2 inverters" in str(error)


@pytest.mark.parametrize(
    ("change", "key"), [({"start_s": 0.0}, "time.start"), ({"interval_s": 300}, "time.interval_s")]
)
def test_another_clock_is_refused_by_both_sides(change, key):
    def other(terms):
        return agent(1)(lambda feeder: replace(terms(feeder), **change))

    for error in together(plant([state(START_S)]), other):
        assert f"Give both sides the same {key}." in str(error)


def test_each_side_notices_at_once_that_the_other_has_left(monkeypatch):
    asked, departed = itertools.count(1), sources.departed  # a broker that lags
    monkeypatch.setattr(sources, "departed", lambda s: set() if next(asked) % 4 else departed(s))
    error, _ = together(plant([state(START_S)] * 3), agent(2))
    assert isinstance(error, PeerLeft)
    _, (_, readings) = together(plant([state(START_S)] * 2), agent(3))
    assert readings[2] is None


def test_a_leaving_is_noticed_under_a_broker_that_keeps_the_time(monkeypatch):
    options = f"{core_options(PATIENT, broker=True)} --globaltime"
    monkeypatch.setattr(
        "voltpursuit.federates.helics.broker.core_options", lambda *_, **__: options
    )
    gone = threading.Event()

    def leaver(terms):
        plant([state(START_S)] * 2)(terms)
        gone.set()

    def answer(seen):
        assert seen.time_s < START_S + 120 or gone.wait(60)
        return np.zeros(2)

    _, (_, readings) = together(leaver, agent(4, answer=answer))
    assert readings[1] is not None
    assert readings[3] is None


def test_a_plant_that_runs_ahead_and_leaves_is_heard_to_its_last_value(monkeypatch):
    started, gone = threading.Event(), threading.Event()
    request = Federate.request

    def slow_request(self, time_s):
        """The player's last value and its leaving come while the agent is not listening."""
        granted = request(self, time_s)
        if self.name == "f/agent":
            started.set()
        assert (gone if self.name == "f/agent" else started).wait(60)
        return granted

    monkeypatch.setattr(Federate, "request", slow_request)

    def player(terms):
        federate = Federate("player", terms().broker, PATIENT)
        outbox = Outbox(federate, "f/plant", MEASUREMENTS)
        federate.initialize()
        outbox.announce(element_names(model()), terms())
        federate.execute()
        federate.request(120)
        outbox.publish(START_S + 120, state(START_S + 120, sun=(5.0, 6.0)))
        federate.leave()
        gone.set()

    _, (_, readings) = together(player, agent(4))
    assert [reading is None for reading in readings] == [False, False, False, True]
    assert list(readings[2].measurement.irradiance_w_m2) == [5, 6]


def test_names_that_are_not_json_are_a_named_error():
    def stranger(terms):
        federate = Federate("stranger", terms().broker, PATIENT)
        names = federate.publication("f/plant/names", "string")
        for key in ("load_kw", "load_kvar", "available_kw"):
            federate.publication(f"f/plant/{key}", "vector")
        federate.initialize()
        names.publish("a, b")
        federate.execute()
        federate.leave()

    _, error = together(stranger, agent(1))
    assert "f/plant/names holds 'a, b'" in str(error)


def test_names_that_differ_only_in_case_stay_apart():
    assert list(Order.match(["a", "A", "B"], ["A", "a", "b"]).index) == [1, 0, 2]


@pytest.mark.parametrize("address", ["27380", "tcp://27380", "1:23404"])
def test_a_bare_number_is_no_host(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        split_address(address)
