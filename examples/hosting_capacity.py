"""How much rooftop PV does IEEE 37 hold on a synthetic day, under each controller?"""

from importlib.resources import files

from voltpursuit.agent import load_scenario, sweep

done = sweep(
    {
        "name": "hosting_capacity",
        "feeder": {"model": files("voltpursuit.configs") / "feeders/demo.dss"},
        "time": {"start": "09:00", "stop": "15:00", "step_s": 1800},
        "profiles": load_scenario("demo").resolved()["profiles"],
        "fleet": {"share": 0.5},
        "hosting": {"max_curtailed_share": 0.05},
        "sweep": {
            "fleet.penetration": [0.1, 0.5, 1.0, 2.0, 4.0],
            "fleet.seed": range(3),
            "controller": ["none", "volt_var", "agent"],
        },
    },
    progress=True,
)

print(done.to_text())
results = done.frame()  # a row for each case
print(results.pivot_table("v_max_pu", "fleet.penetration", "controller", aggfunc="max").round(4))
