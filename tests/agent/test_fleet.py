"""Synthetic rooftop PV, judged by what the simulators make of it."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from voltpursuit.agent import InputError, load_scenario, run
from voltpursuit.agent.scenario.simulators import open_model

MIXED = """
New Circuit.mixed basekv=12.47 bus1=head
New Line.main bus1=head bus2=mid length=1 units=km
New Line.spur bus1=mid bus2=dark length=1 units=km
Open Line.spur 1
New Transformer.can phases=1 windings=3 buses=[mid.2 home.1.0 home.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Load.wye bus1=mid kv=12.47 kw=300
New Load.delta bus1=mid conn=delta kv=12.47 kw=200
New Load.pair bus1=mid.3.1 phases=1 conn=delta kv=12.47 kw=100
New Load.single bus1=mid.2 phases=1 kv=7.2 kw=50
New Load.range bus1=home.1.2 phases=1 kv=0.24 kw=6
New Load.a+b bus1=home.1.2 phases=2 kv=0.208 kw=4
New Load.cut bus1=dark kv=12.47 kw=40
New Load.idle bus1=mid kv=12.47 kw=0
New Load.export bus1=mid kv=12.47 kw=-30
New Generator.diesel bus1=mid kv=12.47 kw=80
Set LoadMult=0.3 VoltageBases=[12.47 0.208]
CalcVoltageBases
"""


@pytest.fixture
def mixed(tmp_path):
    (tmp_path / "mixed.dss").write_text(MIXED)
    return lambda **fleet: {"feeder": {"model": tmp_path / "mixed.dss"}, "fleet": fleet}


def terminals(devices, device):
    branches = devices.branches
    ends = np.c_[branches.start, branches.end][branches.device == device]
    return {frozenset(pair) for pair in ends.tolist()}


def sizes(tables):
    return {pv.name: pv.pmpp_kw for pv in load_scenario(tables).feeder_source().added_pv}


def test_each_system_is_connected_as_its_load_and_sized_to_it(mixed):
    source = load_scenario(mixed(share=1, penetration=0.66)).feeder_source()
    with closing(open_model(source)) as model:
        loads, inverters, given_kw = model.network.loads, model.network.inverters, model.state.pv_kw
    hosts = ["wye", "delta", "pair", "single", "range", "a+b"]
    assert inverters.names == tuple(f"fleet_{host.replace('+', '_')}" for host in hosts)
    for number, host in enumerate(hosts):
        assert terminals(inverters, number) == terminals(loads, loads.names.index(host))
    # 700 kW in all, whatever the multiplier, of which 660 kW can take PV.
    assert given_kw == pytest.approx(0.7 * np.array([300, 200, 100, 50, 6, 4]), rel=1e-4)


def test_penetration_only_sizes_and_a_larger_share_only_adds(mixed):
    small, large = sizes(mixed(penetration=0.5, seed=3)), sizes(mixed(penetration=2, seed=3))
    assert len(small) == 3
    assert large == pytest.approx({name: 4 * kw for name, kw in small.items()})
    assert set(small) < set(sizes(mixed(share=0.8, seed=3)))
    assert len({tuple(sizes(mixed(seed=seed))) for seed in range(6)}) > 3
    assert sizes(mixed(penetration=0)) == {}


def test_gridlabd_runs_a_fleet(gridlabd, tmp_path):
    model = Path(__file__).parents[1] / "federates/glm/triplex.glm"
    scenario = load_scenario(
        {
            "feeder": {"model": model},
            "time": {"stop": "00:01"},
            "profiles": {"irradiance": 500},
            "fleet": {"share": 1, "penetration": 0.4},
        }
    )
    found = scenario.fleet_sites()
    wiring = {site.load: (site.phases, site.connection) for site in found.sites}
    assert wiring["zip_a"] == ("ab", "delta")
    assert wiring["house_c"] == ("ab", "wye")
    rows = run(scenario, tmp_path, report=False, direct=True).table("inverters").to_pylist()
    fleet_kw = [row["available_kw"] for row in rows if row["inverter"].startswith("fleet_")]
    assert len(fleet_kw) == len(wiring)
    assert sum(fleet_kw) == pytest.approx(0.5 * 0.4 * found.total_kw)


def test_bad_fleets_are_explained(mixed, tmp_path):
    with pytest.raises(InputError, match=r"percentage\. Write 0\.5"):
        load_scenario(mixed(share=50))
    scenario = load_scenario(mixed())
    (tmp_path / "mixed.dss").write_text(MIXED.replace("New Load", "! New Load"))
    with pytest.raises(InputError, match="no load that draws power"):
        scenario.feeder_source()
