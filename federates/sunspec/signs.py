"""Finds which way an inverter's Q goes, by stepping it and watching its voltage.

A device that is sent Q with one sign and reports it with the same looks obedient even if both are
the wrong way round. Only the feeder tells: injected Q raises the voltage and relieves the source.
"""

import math
import time
from dataclasses import replace

import numpy as np

from ...solver.arrays import Floats
from .device import Order
from .site import Plan, Site
from .wiring import Wiring

STEP = 0.2  # of the kVA rating, either way
WAYS = (1, -1, 1, -1, 1, -1, 1)
SPREAD = 3.0  # each step's effect must be within this factor of the median


def confirm_signs(plan: Plan, inverter: Wiring, settle_s: float) -> str:
    """Step Q back and forth, then leave the safe state. The verdict completes "it ..."."""
    meters = [wiring for wiring in plan.wirings if wiring.role == "meter"]
    site = Site(replace(plan, wirings=[inverter, *meters], indicators=[]), plan.settings.write)
    device, timeout_s = site.devices[0], 3 * plan.settings.timeout_s
    kvar, readings = STEP * plan.kva(inverter), []
    try:
        site.read_all(3)
        for way in WAYS:
            order = Order({"vars": inverter.settings.q_command_sign * way * kvar}, 3 * settle_s)
            site.poller.command({0: order}, timeout_s)
            time.sleep(settle_s)
            site.poller.poll(timeout_s, for_all=True)
            troubles = [text for kind, text in device.troubles.items() if kind != "moving_scale"]
            if troubles or (sample := device.sample) is None:
                return (
                    f"{troubles[0] if troubles else 'gave no reading'}, so its signs stay unknown"
                )
            volts = np.array([channel.volts(sample.block) for channel in inverter.channels])
            head = site.devices[-1].sample if meters else None
            given = -head.kva.imag if head else math.nan
            readings.append((np.nansum(volts), sample.kva.imag, given))
    finally:
        site.poller.close()
    by_voltage, reported, by_meter = map(_direction, np.array(readings, float).T)
    if not (true := by_voltage or by_meter):
        return "moved neither its voltage nor the head meter clearly. Try under a steadier sky"
    settings = inverter.settings
    keys = [f"q_command_sign = {-settings.q_command_sign}"] * (true < 0)
    keys += [f"q_reading_sign = {-settings.q_reading_sign}"] * (reported == -true)
    verdict = f"needs {' and '.join(keys)}" if keys else "has the right signs"
    verdict += ", by its voltage" if by_voltage else ", if the head meter's sign of Q is right"
    if by_meter == -true:
        verdict += f". The head meter needs q_reading_sign = {-meters[0].settings.q_reading_sign}"
    return verdict


def _direction(values: Floats) -> int:
    """1 if the values follow the steps, -1 if they mirror them, else 0. A drift drops out."""
    effects = -np.diff(values, 2) * WAYS[1:-1]
    typical = float(np.median(effects))
    if typical and ((effects / typical > 1 / SPREAD) & (effects / typical < SPREAD)).all():
        return 1 if typical > 0 else -1
    return 0
