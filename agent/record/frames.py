"""A run's tables as pandas DataFrames."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..scenario.timing import Time


def timed_frame(table: Any, time: Mapping[str, Any], probes: Mapping[str, Any]) -> pd.DataFrame:
    """The index has timestamps if the scenario has a date, and else the time since midnight."""
    if table.column_names == ["time_s", "voltage_pu"]:
        names = [
            f"{bus}.{phase}" for bus, phase in zip(probes["bus"], probes["phase"], strict=True)
        ]
        values = np.array(table["voltage_pu"].combine_chunks().flatten())
        frame = pd.DataFrame(values.reshape(table.num_rows, len(names)), columns=names)
    else:
        frame = table.to_pandas()
    elapsed = pd.to_timedelta(table["time_s"].to_numpy(), unit="s").round("us").rename("time")
    span = Time.model_validate(time)
    if span.date is None:
        return frame.set_index(elapsed)
    # A Timestamp adds elapsed time, so the clock may change within the run.
    return frame.set_index(
        pd.Timestamp(dt.datetime.combine(span.date, dt.time(), span.zone)) + elapsed
    )
