"""How well the voltage is held between decisions, as OpenDSS measures it at every step.

Run it with `python -m benchmarks.control [WORD]`; a word picks the studies that have it in
their name.
"""

import logging
import sys

import numpy as np

from .studies import (
    MIDC_AFTERNOON,
    NOISY_METERS,
    ON_IEEE_34,
    ON_IEEE_37,
    WRONG_MODEL,
    shared_scenario,
    study,
)

STUDIES = {
    "IEEE 123, cloud": ("ieee123_cloud",),
    "IEEE 123, MIDC afternoon": ("ieee123_cloud", MIDC_AFTERNOON),
    "IEEE 37, cloud": ("ieee123_cloud", ON_IEEE_37),
    "IEEE 37, MIDC afternoon": ("ieee123_cloud", ON_IEEE_37, MIDC_AFTERNOON),
    "IEEE 123, cloud, wrong model": ("ieee123_cloud", WRONG_MODEL),
    "IEEE 123, MIDC afternoon, wrong model": ("ieee123_cloud", MIDC_AFTERNOON, WRONG_MODEL),
    "IEEE 37, cloud, wrong model": ("ieee123_cloud", ON_IEEE_37, WRONG_MODEL),
    "IEEE 123, regulators free": ("ieee123_regulated",),
    "IEEE 34, cloud": ("ieee123_cloud", ON_IEEE_34),
    "IEEE 34, cloud, wrong model": ("ieee123_cloud", ON_IEEE_34, WRONG_MODEL),
    "IEEE 34, cloud, noisy meters": ("ieee123_cloud", ON_IEEE_34, NOISY_METERS),
    "IEEE 37, clear day": ("ieee37_day",),
    "IEEE 8500, one hour": ("ieee8500_hour",),
}


def main(word: str = "") -> None:
    logging.disable(logging.WARNING)
    print(
        "| Study | Steps | Outside, uncontrolled | Outside | Lowest | Highest | Curtailed", end=""
    )
    print(" | Reactive | Infeasible | Tap operations, uncontrolled | Tap operations | Iterations |")
    print("|---" * 12 + "|")
    for name, (base, *changes) in STUDIES.items():
        if word.lower() in name.lower():
            scenario = shared_scenario(base, *changes)  # type: ignore[arg-type]
            free, held = study(scenario, "none"), study(scenario)
            infeasible = sum(decision.status == "infeasible" for decision in held.decisions)
            iterations = np.median([decision.iterations for decision in held.decisions])
            print(
                f"| {name} | {len(held.lowest_pu)} | {free.outside} | {held.outside}"
                f" | {held.lowest_pu.min():.4f} | {held.highest_pu.max():.4f}"
                f" | {held.curtailed:.2%} | {held.reactive:.0%} | {infeasible}"
                f" | {free.tap_operations}"
                f" | {held.tap_operations} | {iterations:g} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:2])
