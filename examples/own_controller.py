"""Set a controller of your own beside no control, IEEE 1547's curves and the agent."""

import numpy as np
from numpy.typing import ArrayLike

from voltpursuit.agent import Measurements, compare_controllers


class Integral:
    """Each inverter absorbs more for as long as its own voltage is above 1.04 pu."""

    def __init__(self) -> None:
        self.absorbed = np.zeros(1)  # as a share of each inverter's kVA

    def __call__(self, now: Measurements) -> tuple[ArrayLike, ArrayLike]:
        self.absorbed = np.clip(self.absorbed + 4 * (now.voltage_pu - 1.04), 0.0, 0.44)
        room_kw = now.kva * np.sqrt(1 - self.absorbed**2)  # P gives way at the kVA circle
        return room_kw, -self.absorbed * now.kva


if __name__ == "__main__":
    # The same as: voltpursuit compare demo --controller own_controller.py:Integral
    print(compare_controllers("demo", controllers=[Integral]).to_text())
