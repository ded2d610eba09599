"""Reads SunSpec devices and says what they are: one by its address, or those of a scenario."""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import dataclass

from ...federates.sunspec import review
from ...federates.sunspec.connection import Connection, DeviceError, Silent
from ...federates.sunspec.models import LINE_VOLTS, METERS, MODELS, PHASE_VOLTS
from ...federates.sunspec.points import Block
from ...federates.sunspec.registers import Registers
from ...federates.sunspec.settings import SOURCE, Address, Devices
from ...federates.sunspec.survey import Survey, charge_share, operating_state, survey
from ...solver.errors import InputError, VoltpursuitError

ATTEMPTS = 3  # a device may want a pause after connecting
PATIENCE_S = 30.0


@dataclass(frozen=True)
class Scan:
    address: Address
    unit: int
    survey: Survey
    measurements: Block | None
    charge: float

    def to_text(self) -> str:
        lines = [f"{label:<15}{text}" for label, text in self._rows() if text]
        entry = self.survey.measurements
        if entry is None:
            return "\n".join([*lines, "", "It has no inverter or meter model that we can read."])
        element = SOURCE if entry.model in METERS else "NAME_IN_THE_MODEL"
        table = f'element = "{element}"', f'address = "{self.address}"', f"unit = {self.unit}"
        return "\n".join([*lines, "", "[[field.device]]", *table])

    def _rows(self) -> Iterator[tuple[str, str]]:
        found = self.survey
        yield "Device", review.title(found)
        yield "Version", found.identity.version
        swapped = ", low word first" * found.chain.low_word_first
        yield "Map", f"at register {found.chain.base}{swapped}"
        models = (entry.model for entry in found.chain.entries)
        yield (
            "Models",
            ", ".join(f"{m} ({MODELS[m].title})" if m in MODELS else str(m) for m in models),
        )
        yield "Ratings", review.ratings(found)
        if self.measurements is None or found.measurements is None:
            return
        block = self.measurements
        yield "State", operating_state(block)
        powers = {"kW": block["W"] / 1000, "kvar": block["Var"] / 1000}
        yield "Power", ", ".join(f"{x:g} {unit}" for unit, x in powers.items() if math.isfinite(x))
        for label, names in (("To neutral", PHASE_VOLTS), ("Across phases", LINE_VOLTS)):
            yield label, ", ".join(f"{block[name]:g} V" for name in names if block[name] > 0)
        yield "Charge", f"{self.charge:.1%}" if math.isfinite(self.charge) else ""
        if found.measurements.model not in METERS:
            yield "Its sun", "reported" if found.sun else "not reported, so it is estimated"
            for quantity, action in review.ACTIONS.items():
                offers = found.offers_for(quantity)
                can = f"{action} {review.ability(offers[0])}" if offers else ""
                yield ("Can", can) if can else ("Cannot", action * (quantity != "power"))


def scan(address: str, unit: int = 1) -> Scan:
    """Nothing is written."""
    try:
        place = Address.parse(address)
    except ValueError:
        cure = "Write HOST:PORT, such as 127.0.0.1:1502."
        raise InputError("scan", "", f"{address!r} is not an address", cure) from None
    try:
        return asyncio.run(asyncio.wait_for(_scan(place, unit), PATIENCE_S))
    except (DeviceError, TimeoutError) as error:
        cause = str(error) or f"has not given its map in {PATIENCE_S:g} s"
        raise VoltpursuitError(
            f"Unit {unit} at {place} {cause}. Check that its Modbus TCP is on, that no other client"
            " holds its one connection, and --unit: SMA uses 126, Kostal 71, ABB 247."
        ) from None


async def _scan(address: Address, unit: int) -> Scan:
    connection = Connection(address, Devices().timeout_s)
    registers, attempts = Registers(connection, unit), ATTEMPTS
    try:
        while True:
            try:
                found = await survey(registers, meter=None)
                break
            except Silent:
                if not (attempts := attempts - 1) or not connection.wants_pause:
                    raise
                await asyncio.sleep(0.6)
        block = found.measurements and await found.chain.read(found.measurements)
        charge = charge_share(await found.chain.read(found.charge)) if found.charge else math.nan
        return Scan(address, unit, found, block, charge)
    finally:
        connection.close()
