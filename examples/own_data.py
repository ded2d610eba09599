"""Run the demo feeder on your own sun and load, and get every voltage back as a DataFrame."""

import numpy as np
import pandas as pd

from voltpursuit.agent import load_scenario, run

# Synthetic stand-ins for your own data, such as pd.read_csv(..., index_col=0, parse_dates=True).
times = pd.date_range("2025-06-21", periods=96, freq="15min", tz="America/Denver")
hour = times.hour + times.minute / 60
sun = pd.Series(1000 * np.clip(np.sin(np.pi * (hour - 6) / 14), 0, None), times)
load = pd.Series(0.35 + 0.25 * np.exp(-(((hour - 19) / 2) ** 2)), times)

done = run(
    {
        "name": "own_data",
        "feeder": {"model": load_scenario("demo").resolved()["feeder"]["model"]},
        "time": {"start": "2025-06-21 00:00", "timezone": "America/Denver", "step_s": 900},
        "profiles": {"irradiance": sun, "load": load},
        "record": {"voltages": True},
    },
    direct=True,
    report=False,
)

voltages = done.frame("voltages")  # a row for each step, a column for each bus and phase
highest = voltages.max().idxmax()
print(f"Highest: {voltages[highest].max():.4f} pu on {highest} at {voltages[highest].idxmax()}")
print(done.frame("plant")[["available_kw", "pv_kw", "pv_kvar"]].resample("3h").mean().round())
