"""A controlled run on a synthetic street of houses, against GridLAB-D alone, in CPU time.

python -m benchmarks.gridlabd [--houses N] [--hours H ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .tables import heading, row

STREET = """\
clock {{ timezone PST8; starttime '2023-07-10 10:00:00'; stoptime '2023-07-10 {stop}:00'; }}
#set minimum_timestep=60
#set randomseed=3
module powerflow {{ solver_method NR; }}
module residential {{ implicit_enduses NONE; }}
object node {{ name head; bustype SWING; phases ABCN; nominal_voltage 2400; }}
object transformer_configuration {{
    name pad; connect_type SINGLE_PHASE_CENTER_TAPPED; powerB_rating 25;
    primary_voltage 2400; secondary_voltage 120; impedance 0.012+0.018j;
}}
"""
HOME = """\
object transformer {{ from head; to lot{k}; phases BS; configuration pad; }}
object triplex_meter {{ name lot{k}; phases BS; nominal_voltage 120; }}
object house {{ parent lot{k}; floor_area {area}; cooling_setpoint 68; heating_setpoint 60; }}
"""
SCENARIO = """\
feeder = {{ model = "street.glm" }}
time = {{ start = "10:00", stop = "{stop}", step_s = 60 }}
profiles = {{ irradiance = 900 }}
pv = [{{ bus = "lot0", pmpp_kw = 10 }}]
"""
ALONE = """\
import gridlabd, os
core = gridlabd.DirectGridLabD()
core.load_glm(["street.glm"])
os._exit(core.run() != gridlabd.GLDErrorCode.SUCCESS)
"""


def cpu_s(folder: Path, *arguments: str) -> float:
    """Of a Python process and all that it starts."""
    before = os.times()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--houses", type=int, default=200)
    parser.add_argument("--hours", type=int, nargs="+", default=[1, 12], choices=range(1, 14))
    options = parser.parse_args()
    homes = "".join(HOME.format(k=k, area=1200 + 5 * k) for k in range(options.houses))
    heading("CPU time.", "Hours | GridLAB-D alone | `run --direct` | Ratio")
    for hours in options.hours:
        with tempfile.TemporaryDirectory() as name:
            folder, stop = Path(name), f"{10 + hours}:00"
            (folder / "street.glm").write_text(STREET.format(stop=stop) + homes)
            (folder / "street.toml").write_text(SCENARIO.format(stop=stop))
            alone = cpu_s(folder, "-c", ALONE)
            ours = cpu_s(folder, "-m", "voltpursuit.agent", "run", "street.toml", "--direct")
        row(hours, f"{alone:.1f} s", f"{ours:.1f} s", f"{ours / alone:.1f}")


if __name__ == "__main__":
    main()
