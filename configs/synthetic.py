"""Makes the demo's synthetic day: ``python -m voltpursuit.configs.synthetic > demo_day.csv``."""

import numpy as np

SEED = 37
STEP_MIN = 2


def synthetic_day() -> str:
    """A bright day with afternoon clouds, and homes that peak after dark, as CSV text."""
    random = np.random.RandomState(SEED)  # its stream is frozen across numpy versions
    minutes = np.arange(0, 24 * 60 + 1, STEP_MIN)
    hours = minutes / 60

    def bump(centre_h: float, width_h: float) -> np.ndarray:
        return np.asarray(np.exp(-0.5 * ((hours - centre_h) / width_h) ** 2))

    sun = 1000 * np.clip(np.sin(np.pi * (hours - 6) / 13), 0, None) ** 1.3
    for centre_h, width_h, depth in random.uniform((13.5, 0.04, 0.2), (17, 0.15, 0.6), (7, 3)):
        sun *= 1 - depth * bump(centre_h, width_h)
    load = 0.22 + 0.25 * bump(7.5, 1.0) + 0.06 * bump(13, 3.0) + 0.8 * bump(20, 1.6)
    load *= 1 + 0.03 * np.convolve(random.standard_normal(len(hours)), np.ones(9) / 9, "same")
    rows = (
        f"{minute // 60:02}:{minute % 60:02}:00,{irradiance:.0f},{multiplier:.4f}\n"
        for minute, irradiance, multiplier in zip(minutes, sun, load, strict=True)
    )
    return "time,irradiance_w_m2,load_multiplier\n" + "".join(rows)


if __name__ == "__main__":
    print(synthetic_day(), end="")
