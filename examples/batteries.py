"""Put batteries on the demo feeder, and see what they do for its limits and for its bill."""

import pandas as pd

from voltpursuit.agent import load_scenario, run

tables = load_scenario("battery_demo").resolved()
tables["time"] |= {"step_s": 600, "interval_s": 600}
# A synthetic tariff. Each price holds until the next time.
times = pd.to_datetime(
    ["2025-06-21 00:00", "2025-06-21 17:00", "2025-06-21 22:00", "2025-06-22 00:00"]
)
tables["profiles"]["price"] = pd.Series([0.10, 0.32, 0.10, 0.10], times, name="price")

for scheduled in (False, True):
    tables["control"]["storage"] = scheduled
    done = run(tables, direct=True, report=False)
    peak_kw = done.frame("plant")["source_kw"].max()
    print(
        f"{'Scheduled' if scheduled else 'Idle':9}: {done.summary['steps_outside']} steps outside,"
        f" a peak of {peak_kw:,.0f} kW, and a bill of {done.summary['energy_cost']:,.0f}"
    )

charge = done.table("storage").to_pandas().pivot(index="time_s", columns="battery")["stored_kwh"]
print(charge.set_axis(charge.index / 3600).rename_axis("hour").iloc[::18].round())
