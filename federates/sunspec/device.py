"""One device through time: found, read, commanded, lost and found again."""

import math
import time
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from .actuator import Actuator, NoTimer, NotKept, Rules
from .chain import Entry, Moved
from .connection import DeviceError, Garbled, Silent
from .functions import Quantity
from .points import Block
from .registers import Refused, Registers
from .settings import Device
from .survey import IDLE_STATES, Survey, charge_share, operating_state, survey

Role: TypeAlias = Literal["inverter", "battery", "meter"]

PLAUSIBLE = 1.5  # times its kVA rating: a device that reports more is wrong
REREADS = 2  # while the scale factors differ from those of the read before
MOST_RETRY_S = 300.0  # between attempts to command a device that refuses
TOGGLING_MAKERS = ("fronius",)


class Sample(NamedTuple):
    """One reading, with the scenario's signs put right. NaN marks what is missing."""

    at: float  # on the clock of time.monotonic
    block: Block
    kva: complex
    state: str = ""
    available_kw: float = math.nan
    charge: float = math.nan  # as a share of a battery's capacity


class Order(NamedTuple):
    kw: Mapping[Quantity, float]  # or kvar
    valid_s: float


class SunSpecDevice:
    """`safe` is the safe state; a quantity that it lacks is left to the device.

    `troubles` holds a sentence for each thing that is wrong, by kind. Other threads may read it,
    `sample` and `survey`, which are only ever replaced whole.
    """

    def __init__(
        self,
        settings: Device,
        role: Role,
        registers: Registers,
        rules: Rules,
        safe: Mapping[Quantity, float],
    ) -> None:
        self._settings, self._role, self._registers = settings, role, registers
        self._rules, self._safe = rules, safe
        self.survey: Survey | None = None
        self.sample: Sample | None = None
        self.accepted = False  # its active power follows the last order
        self.troubles: Mapping[str, str] = {}
        self._surveyed_idle, self._lost = False, True
        self._actuators: dict[Quantity, list[Actuator]] = {}
        self._refusals: dict[Quantity, tuple[str, str]] = {}
        self._retry: dict[Quantity, tuple[float, float]] = {}  # when, and after what pause
        self._commanded: dict[Quantity, Actuator] = {}
        self._restarted = ""

    def drop_safe_vars(self) -> None:
        """Take Q out of its safe state, and have it armed again. Any thread may call this."""
        if "vars" in self._safe:
            self._safe = {quantity: kw for quantity, kw in self._safe.items() if quantity != "vars"}
            self._lost = True

    async def poll(self) -> None:
        try:
            troubles = await self._read()
        except DeviceError as error:
            return self._lose(error)
        if self._restarted:
            troubles["restarted"], self._restarted = self._restarted, ""
        if not self._lost:  # as it may have been meanwhile, by a command
            self.troubles = troubles | dict(self._refusals.values())
        return None

    async def obey(self, order: Order) -> None:
        if self._lost or self.survey is None:
            return
        blocks: dict[Entry, Block] = {}
        try:
            for quantity, kw in order.kw.items():
                if math.isfinite(kw) and time.monotonic() >= self._retry.get(quantity, (0, 0))[0]:
                    await self._command(quantity, kw, order.valid_s, blocks)
        except DeviceError as error:
            return self._lose(error)
        active = order.kw.keys() - {"vars"}
        self.accepted = not self._lost and active <= self._commanded.keys() - self._refusals.keys()
        return None

    async def leave(self) -> bool:
        """Send the safe state for all that was ever commanded. Returns whether it got there."""
        reached = True
        for actuator in self._commanded.values():
            assert self.survey is not None
            try:
                await actuator.leave(await self.survey.chain.read(actuator.offer.entry))
            except DeviceError:
                reached = False
        return reached

    async def _read(self) -> dict[str, str]:
        fresh = self._lost
        if fresh:
            await self._take_survey()
            self._lost = False
        assert self.survey is not None
        found, at = self.survey, time.monotonic()
        troubles: dict[str, str] = {}
        if found.measurements is None:
            kind = "a meter's" if self._role == "meter" else "an inverter's"
            raise Garbled(f"has no model with {kind} measurements")
        block, sound = await self._read_measurements(found, troubles)
        state, settings = operating_state(block), self._settings
        idle = state in IDLE_STATES
        if self._surveyed_idle and not idle and not fresh:  # asleep, it hid some of its ratings
            await self._take_survey()
        self._surveyed_idle = idle and (fresh or self._surveyed_idle)
        kw, kvar = block["W"] / 1000, settings.q_reading_sign * block["Var"] / 1000
        if idle or state == "fault":
            kw, kvar = (0.0 if math.isnan(power) else power for power in (kw, kvar))
            troubles["asleep" if idle else "fault"] = f"is in the state {state!r}"
        elif math.isnan(kw):
            troubles["implausible"] = "gives no value for its power"
        elif max(abs(kw), abs(kvar)) > PLAUSIBLE * found.nameplate.kva:
            troubles["implausible"], sound = f"reports {kw:g} kW and {kvar:g} kvar", False
        available_kw = charge = math.nan
        if found.sun and self._role == "inverter":
            available_kw = (await found.chain.read(found.sun))["WAval"] / 1000
        if found.charge and self._role == "battery":
            charge = charge_share(await found.chain.read(found.charge))
        if sound:
            kva = complex(settings.sign * kw, settings.sign * kvar)
            self.sample = Sample(at, block, kva, state, available_kw, charge)
        return troubles

    async def _read_measurements(
        self, found: Survey, troubles: dict[str, str]
    ) -> tuple[Block, bool]:
        """A value and its scale factor may not change at the same instant: read until they rest."""
        assert found.measurements is not None
        block = await found.chain.read(found.measurements)
        whole = len(block.words) <= self._registers.read_size
        before = self.sample.block if self.sample else block if whole else None
        for _ in range(REREADS):
            if before is not None and before.scale_factors() == block.scale_factors():
                return block, True
            if before is not None:
                troubles["moving_scale"] = "changes its scale factors"
            before, block = block, await found.chain.read(found.measurements)
        return block, whole or (before or block).scale_factors() == block.scale_factors()

    async def _take_survey(self) -> None:
        settings = self._settings
        low_word_first = settings.word_order == "low_first"
        found = await survey(self._registers, self._role == "meter", low_word_first)
        toggle = settings.toggle_enable
        if toggle is None:
            toggle = found.identity.maker.lower().startswith(TOGGLING_MAKERS)
        rules = self._rules._replace(toggle_enable=toggle, accept_no_timer=settings.accept_no_timer)
        quantities: tuple[Quantity, ...] = ("limit", "vars", "power")
        self._actuators = {
            quantity: [
                Actuator(found.chain, offer, found.nameplate, rules, self._safe.get(quantity))
                for offer in found.offers_for(quantity)
            ]
            for quantity in quantities
        }
        self.survey, self._refusals, self._retry = found, {}, {}
        for quantity, old in list(self._commanded.items()):
            same = (a for a in self._actuators[quantity] if a.offer.function == old.offer.function)
            self._commanded[quantity] = next(same, old)

    async def _command(
        self, quantity: Quantity, kw: float, valid_s: float, blocks: dict[Entry, Block]
    ) -> None:
        """Use the first function that the device takes."""
        assert self.survey is not None
        actuators = self._actuators[quantity]
        refusal = ("refused", f"offers no control of its {quantity} that we can use")
        for place, actuator in enumerate(actuators):
            entry, before = actuator.offer.entry, self._commanded.get(quantity)
            try:
                if entry not in blocks:
                    blocks[entry] = await self.survey.chain.read(entry)
                self._commanded[quantity] = actuator  # even if it is cut short
                if await actuator.command(blocks[entry], kw, valid_s):
                    self._restarted = "has lost its settings"
            except (NoTimer, NotKept, Refused) as error:
                if place == 0:
                    refusal = ("no_timer" if isinstance(error, NoTimer) else "refused", str(error))
                blocks.pop(entry, None)
                self._commanded.pop(quantity, None)
                self._commanded |= {quantity: before} if before else {}
            else:
                actuators.insert(0, actuators.pop(place))
                self._refusals.pop(quantity, None)
                self._retry.pop(quantity, None)
                return
        pause_s = min(2 * self._retry.get(quantity, (0.0, 0.25))[1], MOST_RETRY_S)
        self._refusals[quantity] = refusal
        self._retry[quantity] = time.monotonic() + pause_s, pause_s

    def _lose(self, error: DeviceError) -> None:
        """It may come back as another device, so all that is known of it is read again."""
        if isinstance(error, Moved):
            self._restarted = str(error)
        kinds: dict[type[DeviceError], str] = {Silent: "silent", Moved: "restarted"}
        self._lost, self.accepted = True, False
        self.troubles = {kinds.get(type(error), "garbled"): str(error)}


class PositionRegister:
    """A register that shows where a regulator or a capacitor stands."""

    def __init__(self, registers: Registers, at: int, table: str) -> None:
        self._registers, self._at, self._table = registers, at, table
        self.reading: tuple[float, int] | None = None  # when, and the register
        self.troubles: Mapping[str, str] = {}

    async def poll(self) -> None:
        at = time.monotonic()
        try:
            (word,) = await self._registers.read(self._at, 1, self._table)
        except DeviceError as error:
            self.troubles = {"silent" if isinstance(error, Silent) else "garbled": str(error)}
        else:
            self.reading, self.troubles = (at, word), {}
