"""A pilot that commands a battery."""

import signal
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from running import Command, recorded, write_scenario

from voltpursuit.agent import InputError, load_scenario, read_run
from voltpursuit.agent.commands.check import check
from voltpursuit.agent.commands.field_check import check_signs
from voltpursuit.agent.loop.dispatcher import Dispatcher
from voltpursuit.agent.loop.estimator import Estimator
from voltpursuit.agent.loop.screen import Screen
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates import link
from voltpursuit.federates.signals import MEASUREMENTS

BATTERY = '\n[[battery]]\nname = "shed"\nbus = "mid"\nkw = 300\nkwh = 9000\n'
DEVICE = '[[field.device]]\nelement = "shed"\naddress = "127.0.0.1:1502"\n'


def evening(folder, more="", **tables):
    """The loads draw some 340 kW, and only the battery can hold the import to 200 kW."""
    tables |= {
        "time": {"step_s": 0.5, "interval_s": 0.5},
        "profiles": {"irradiance": 0, "load": 0.5},
        "limits": {"import_kw": 200},
        "control": {"storage": True},
        "safety": {"hold_s": 2},
    }
    path = write_scenario(folder, **tables)
    path.write_text(path.read_text() + BATTERY + more)
    return path


def test_a_served_battery_shaves_the_peak_and_idles_when_the_pilot_is_killed(tmp_path):
    def shed_kw():
        return read_run(tmp_path / "plant").table("storage")["p_kw"].to_pylist() or [0.0]

    with Command("plant", evening(tmp_path), "--sunspec", 0, "--out", tmp_path / "plant") as plant:
        written = plant.says(r"voltpursuit pilot (\S+)")[1]
        verdicts = list(check_signs(load_scenario(written), "shed"))
        assert verdicts == ["shed: it has the right signs, by its voltage."]
        with Command("pilot", written, "--out", tmp_path / "pilot") as pilot:
            pilot.sees(lambda: recorded(tmp_path / "pilot") >= 4 and shed_kw()[-1] > 100)
            pilot.process.kill()
        plant.sees(lambda: abs(shed_kw()[-1]) < 0.1)
        plant.process.send_signal(signal.SIGTERM)
        assert plant.finish() == 130
    assert max(shed_kw()) == pytest.approx(135, abs=15)


def test_a_silent_battery_holds_then_idles_and_is_planned_around(tmp_path):
    scenario = load_scenario(evening(tmp_path, DEVICE, field={"write": True}))
    with (
        closing(open_model(scenario.feeder_source())) as model,
        closing((dispatcher := Dispatcher(scenario, model)).controller.storage),
    ):
        estimator = Estimator(scenario, model, dispatcher.fallback.safe)
        screen, taken_kw = Screen(model, 1.0, scenario.safety.max_load_kva), []
        for step, kw in enumerate([100, *[np.nan] * 11]):
            seen = replace(model.state, time_s=step / 2, battery_kva=np.array([kw], complex))
            reading = link.Reading(seen, {one.name: seen.time_s for one in MEASUREMENTS})
            now = estimator.complete(screen.check(reading, seen.time_s), reading).measurement
            reply = dispatcher.answer(now, "", None)
            command = link.Command(reply.setpoints, 2.5, reply.status, 0.0)
            estimator.note(seen.time_s, command, np.ones(2, bool))
            taken_kw.append(now.battery_kva[0].real)
        assert taken_kw[:5] == [100] * 5
        assert taken_kw[-1] == 0
        assert reply.decision.storage.unresponsive == ("shed",)


@pytest.mark.parametrize(
    ("forecast", "message"),
    [({"load": "load.csv"}, "repeat = true"), ({"topic": "sky"}, "joins no federation")],
)
def test_check_refuses_the_forecasts_that_a_pilot_would(tmp_path, forecast, message):
    (tmp_path / "load.csv").write_text("time,load\n00:00,0.4\n12:00,0.5\n24:00,0.4\n")
    with pytest.raises(InputError, match=message):
        check(evening(tmp_path, DEVICE, forecast=forecast))
