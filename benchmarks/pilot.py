"""A pilot on a served plant, as two processes by the wall clock.

python -m benchmarks.pilot cloud     IEEE 123, its loads up to 50% off, under cloud at 20 times
python -m benchmarks.pilot devices   300 inverters on IEEE 123 or 8500; a tenth never answer
python -m benchmarks.pilot kill      how soon IEEE 123's inverters are safe after SIGKILL
"""

import argparse
import json
import socket
import subprocess
import tempfile
import time
import tomllib
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import psutil

from voltpursuit.agent import Run, load_scenario, read_run
from voltpursuit.agent.processes.direct import run_without_agent
from voltpursuit.agent.processes.session import claimed
from voltpursuit.agent.scenario.simulators import open_model

from .studies import SCENARIOS
from .watch import VOLTPURSUIT, repeated, verdict


def with_wrong_loads(scenario: dict, folder: Path, seed: int = 0) -> dict:
    """The plant's loads are the model's, each times a factor drawn between 0.5 and 1.5."""
    source, random = load_scenario(scenario).feeder_source(), np.random.default_rng(seed)
    with closing(open_model(source)) as model:
        loads = zip(model.network.loads.names, model.demands.base_kva, strict=False)
        wrong = {name: kva * random.uniform(0.5, 1.5) for name, kva in loads}
    edits = [f"Edit Load.{name} kw={kva.real} kvar={kva.imag}" for name, kva in wrong.items()]
    (folder / "plant.dss").write_text("\n".join([f'Redirect "{source.path}"', *edits, "Solve"]))
    return scenario | {"plant": {"model": str(folder / "plant.dss")}}


def rehearse(
    scenario: dict,
    folder: Path,
    speed: float,
    edit: Callable[[dict], None] = lambda tables: None,
    meanwhile: Callable[[psutil.Popen], None] = lambda pilot: None,
) -> tuple[Run, Run, float]:
    """The plant's run, the pilot's, and the share of a core that the pilot took."""
    (folder / "plant.json").write_text(json.dumps(scenario))
    serve = [
        folder / "plant.json",
        "--sunspec",
        "0",
        "--speed",
        str(speed),
        "--out",
        folder / "plant",
    ]
    with ExitStack() as running:

        def start(*arguments: object) -> psutil.Popen:
            command = [*VOLTPURSUIT, *map(str, arguments)]
            process = psutil.Popen(command, stdout=subprocess.DEVNULL)
            running.callback(
                lambda: process.poll() is None and (process.terminate(), process.wait())
            )
            return process

        plant, written = start("plant", *serve), folder / "plant" / "pilot.toml"
        while not written.exists() and plant.poll() is None:
            time.sleep(0.1)
        tables = tomllib.loads(written.read_text())
        edit(tables)
        (folder / "pilot.json").write_text(json.dumps(tables))
        pilot = start(
            "pilot", folder / "pilot.json", "--out", folder / "pilot", "--metrics-port", 0
        )
        meanwhile(pilot)
        plant.wait()
        core = sum(pilot.cpu_times()[:2]) / (time.time() - pilot.create_time())
    return read_run(folder / "plant"), read_run(folder / "pilot"), core


def on_time(pilot: Run, core: float) -> float:
    """The share of seconds with a solved answer that went out within that second."""
    table = pilot.table("intervals").to_pydict()
    times_s, latency_s = np.array(table["time_s"]), np.array(table["latency_s"])
    counted = times_s <= times_s[-1] - 2  # the plant has ended under the last ones
    met = counted & (latency_s < 1) & (np.array(table["fallback"]) == "")
    seconds = round(times_s[counted][-1] - times_s[0]) + 1
    median, high = 1000 * np.percentile(latency_s, [50, 99])
    print(f"{met.sum()} of {seconds} intervals on time; the pilot took {core:.0%} of a core")
    print(f"From due to written, polling included: median {median:.0f} ms, 99% {high:.0f} ms")
    return met.sum() / seconds


def cloud(folder: Path, seed: int) -> bool:
    scenario = with_wrong_loads(
        load_scenario(SCENARIOS / "ieee123_cloud.toml").resolved(), folder, seed
    )
    with claimed(folder / "none", "none") as alone:
        run_without_agent(load_scenario(scenario), alone)
    plant, pilot, core = rehearse(scenario, folder, 20)
    outside, curtailed = 0.0, 0.0
    for label, run in (("No control", read_run(alone)), ("The pilot", plant)):
        totals = run.summary
        outside = totals["steps_outside"] / totals["steps"]
        curtailed = totals["curtailed_kwh"] / totals["available_kwh"]
        print(f"{label}: {totals['steps_outside']} of {totals['steps']} steps outside", end="")
        print(f" ({outside:.2%}), up to {totals['v_max_pu']:.4f} pu; {curtailed:.2%} curtailed")
    on_time(pilot, core)
    print(f"Target, at most 2% of each: {verdict(max(outside, curtailed) <= 0.02)}")
    return max(outside, curtailed) <= 0.02


def crowded_123(seconds: int) -> dict:
    """IEEE 123 under cloud, with synthetic inverters beside its own 40 that bring them to 300."""
    scenario = repeated("ieee123_cloud.toml", seconds, 1.0)
    with closing(open_model(load_scenario(scenario).feeder_source())) as model:
        buses = model.network.inverters.bus * 7
    added = [{"name": f"roof{k}", "bus": buses[k], "pmpp_kw": 3.0} for k in range(260)]
    return scenario | {"pv": added}


def devices(folder: Path, scenario: dict, at_once: int) -> bool:
    with ExitStack() as sockets:

        def silence_a_tenth(tables: dict) -> None:
            tables["field"]["requests_at_once"] = at_once
            for device in tables["field"]["device"][1::10]:
                mute = sockets.enter_context(socket.create_server(("127.0.0.1", 0)))
                device["address"] = f"127.0.0.1:{mute.getsockname()[1]}"

        scenario["federation"]["join_timeout_s"] = 600
        plant, pilot, core = rehearse(scenario, folder, 1, silence_a_tenth)
    events = pilot.table("events").to_pydict()
    ended_s = pilot.table("intervals")["time_s"][-1].as_py() - 3
    rows = zip(events["time_s"], events["event"], events["detail"], strict=True)
    silent = {
        text.split()[0] for at, kind, text in rows if kind == "device_silent" and at < ended_s
    }
    totals = plant.summary
    print(f"{len(silent)} devices named as silent")
    print(f"{totals['steps_outside']} of {totals['steps']} steps outside")
    met = on_time(pilot, core) >= 0.99 and len(silent) == 30
    print(f"Target, 99% on time and just the 30 named: {verdict(met)}")
    return met


def kill(folder: Path, hold_s: float = 5.0) -> bool:
    scenario = repeated("ieee123_cloud.toml", 50, 1.0, profiles={"irradiance": 1000, "load": 0.4})
    scenario["safety"] |= {"hold_s": hold_s, "safe_p_ratio": 0.5, "safe_q_ratio": -0.1}
    devices, taken_s = [], []

    def kill_it(pilot: psutil.Popen) -> None:
        """Watches the inverters' measured power through pysunspec2's client."""
        from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

        while not (folder / "pilot" / "checkpoint.npz").exists() and pilot.poll() is None:
            time.sleep(0.1)
        port, clients = int(devices[0]["address"].rpartition(":")[2]), []
        for device in devices[1:]:
            clients.append(SunSpecModbusClientDeviceTCP(device["unit"], "127.0.0.1", port))
            clients[-1].scan()

        def is_safe(client: SunSpecModbusClientDeviceTCP) -> bool:
            (ac := client.models[701][0]).read()
            share = complex(ac.W.cvalue, ac.Var.cvalue) / client.models[702][0].VAMaxRtg.cvalue
            return abs(share - (0.5 - 0.1j)) < 0.001

        time.sleep(5)
        print(f"{sum(map(is_safe, clients))} of {len(clients)} are in the safe state before")
        pilot.kill()
        killed = time.monotonic()
        for client in clients:
            while not is_safe(client) and time.monotonic() < killed + 3 * hold_s:
                time.sleep(0.02)
        taken_s.append(time.monotonic() - killed)

    rehearse(scenario, folder, 1, lambda tables: devices.extend(tables["field"]["device"]), kill_it)
    print(f"All are in it {taken_s[0]:.1f} s after SIGKILL, with hold_s = {hold_s:g}")
    print(f"Target, hold_s and two intervals of 1 s: {verdict(taken_s[0] <= hold_s + 2)}")
    return taken_s[0] <= hold_s + 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=("cloud", "devices", "kill"))
    parser.add_argument("--seed", type=int, default=0, help="of the loads' errors")
    parser.add_argument("--feeder", type=int, choices=(123, 8500), default=123, help="of `devices`")
    parser.add_argument("--seconds", type=int, default=300, help="for which `devices` runs")
    parser.add_argument("--requests-at-once", type=int, default=32)
    parser.add_argument("--out", type=Path, help="a new folder in which to keep the runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.out or Path(temporary)).absolute()
        folder.mkdir(exist_ok=True)
        if options.case == "cloud":
            met = cloud(folder, options.seed)
        elif options.case == "kill":
            met = kill(folder)
        elif options.feeder == 123:
            met = devices(folder, crowded_123(options.seconds), options.requests_at_once)
        else:
            scenario = repeated("ieee8500_hour.toml", options.seconds, 1.0)
            met = devices(folder, scenario, options.requests_at_once)
    raise SystemExit(not met)


if __name__ == "__main__":
    main()
