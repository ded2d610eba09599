"""Commands one control function, never before its timer and fallback are known to be in place."""

import math
import time
from typing import NamedTuple

from .chain import Chain
from .connection import DeviceError
from .functions import Nameplate
from .points import Block
from .registers import Refused
from .survey import Offer

RENEW_SHARE = 1 / 3  # of a timer, after which it is started again


class NotKept(DeviceError):
    """A device took a write, and reads back something else."""


class NoTimer(DeviceError):
    """A dead agent would leave its last setpoint in force."""


class Rules(NamedTuple):
    """How a device is commanded."""

    interval_s: float
    deadband: float = 0.0  # of the rating
    toggle_enable: bool = False
    accept_no_timer: bool = False


def whole_seconds(valid_s: float, interval_s: float) -> int:
    """A timer that ends within an interval of `valid_s`, but never before the next command."""
    rounded = min(math.ceil(valid_s - 1e-6), math.floor(valid_s + interval_s / 2))
    return max(rounded, math.ceil(1.5 * interval_s))


class Actuator:
    """`safe_kw` is the safe state, in kW or kvar; None leaves the device to itself."""

    def __init__(
        self, chain: Chain, offer: Offer, nameplate: Nameplate, rules: Rules, safe_kw: float | None
    ) -> None:
        self.offer, self._function = offer, offer.function
        self._chain, self._nameplate, self._rules = chain, nameplate, rules
        self._neutral_kw = nameplate.kw if offer.function.quantity == "limit" else 0.0
        self._safe_kw = safe_kw
        self._sent: float | None = None  # the value in force, as the device counts it
        self._scale_factors: tuple[int, ...] = ()
        self._timer_s = 0.0  # as the device has it; 0 for none
        self._renewed_at = -math.inf

    async def command(self, block: Block, kw: float, valid_s: float) -> bool:
        """`block` is fresh from the device. Returns whether that had lost what it was told."""
        setting, now = self._function.setting(kw, self._nameplate), time.monotonic()
        timer_s = whole_seconds(valid_s, self._rules.interval_s)
        running = self._sent is not None and not 0 < self._timer_s <= now - self._renewed_at
        rescaled = block.scale_factors() != self._scale_factors
        if not running or rescaled or not self._is_intact(block, timer_s):
            await self._start(block, setting, timer_s)
            self._renewed_at = now
            return running and not rescaled
        renew_s = min(RENEW_SHARE * self._timer_s, self._timer_s - 2.5 * self._rules.interval_s)
        due = self._timer_s > 0 and now - self._renewed_at >= renew_s
        changed = self._is_change(block, setting)
        if due or (changed and (self._function.model != 704 or self._rules.toggle_enable)):
            # Makers differ in which write restarts a timer, and older models act on the enable.
            if self._timer_s:
                await self._write(block, self._function.timer, self._timer_s)
            await self._set(block, setting)
            await self._enable(block, changed)
            self._renewed_at = now
        elif changed:
            await self._set(block, setting)
        return False

    async def leave(self, block: Block) -> None:
        """Put the safe state in force for good."""
        function = self._function
        kw = self._neutral_kw if self._safe_kw is None else self._safe_kw
        await self._set(block, function.setting(kw, self._nameplate))
        if self._safe_kw is None:
            return await self._write(block, function.enable, 0)
        if self.offer.timed and not self.offer.falls_back:  # it would run out, and undo this
            await self._write(block, function.timer, 0)
        await self._select_mode(block)
        return await self._enable(block, changed=True)

    async def _start(self, block: Block, setting: float, timer_s: int) -> None:
        self._sent = None
        try:
            self._timer_s = await self._arm(block, timer_s)
        except (NoTimer, Refused):
            if not self._rules.accept_no_timer:
                raise
            self._timer_s = 0.0
        await self._set(block, setting)
        self._sent = None  # until it is enabled too
        await self._select_mode(block)
        await self._enable(block, changed=True)
        self._sent, self._scale_factors = setting, block.scale_factors()

    async def _arm(self, block: Block, timer_s: int) -> float:
        """Write the timer and its fallback, and read them back. Returns the timer as it is kept."""
        timer = self._function.timer
        if not self.offer.timed:
            raise NoTimer(f"has no reversion timer for {self._function.value}")
        most_s = 0xFFFE if block.points[timer].size == 1 else 0xFFFFFFFE
        await self._write(block, timer, min(timer_s, most_s))
        for name, value in self._fallback().items():
            await self._write(block, name, value)
        kept = await self._chain.read(self.offer.entry)
        if not self._is_armed(kept, timer_s):
            raise NoTimer(f"does not keep {timer} = {timer_s} and its fallback")
        return kept[timer]

    async def _select_mode(self, block: Block) -> None:
        if (mode := self._function.mode) and block[mode[0]] != mode[1]:
            await self._write(block, *mode)
            if (await self._chain.read(self.offer.entry))[mode[0]] != mode[1]:
                raise NotKept(f"does not keep {mode[0]} = {mode[1]}")

    async def _set(self, block: Block, setting: float) -> None:
        function = self._function
        torn = self._chain.registers.singly and block.points[function.value].size > 1
        if torn and math.isfinite(block[f"{function.value}Pct"]):  # that fits in one register
            raise NotKept(f"would act on half of {function.value}")
        others = {function.opposite: -setting} if function.opposite else {}
        await self._write(block, function.value, setting, **others)
        self._sent = setting

    async def _enable(self, block: Block, changed: bool) -> None:
        function = self._function
        if changed and self._rules.toggle_enable and block[function.enable]:
            await self._write(block, function.enable, 0)
        await self._write(block, function.enable, function.enabled)

    async def _write(self, block: Block, name: str, value: float, **following: float) -> None:
        try:
            words = [w for n, v in ({name: value} | following).items() for w in block.encode(n, v)]
        except ValueError as error:
            raise NotKept(f"has a scale factor at which {error}") from None
        await self._chain.registers.write(self.offer.entry.at + block.points[name].at, words)

    def _fallback(self) -> dict[str, float]:
        function = self._function
        if not self.offer.falls_back or function.fallback is None:
            return {}
        kw = self._neutral_kw if self._safe_kw is None else self._safe_kw
        values = function.setting(kw, self._nameplate), float(self._safe_kw is not None)
        return dict(zip(function.fallback, values, strict=True))

    def _is_armed(self, block: Block, timer_s: int) -> bool:
        fallback = self._fallback().items()
        kept = all(abs(block[name] - value) <= 0.51 * block.step(name) for name, value in fallback)
        return kept and 0 < block[self._function.timer] <= timer_s

    def _is_intact(self, block: Block, timer_s: int) -> bool:
        """The value is not looked at: some devices never show it. Measured power is the judge."""
        function = self._function
        return (
            block[function.enable] == function.enabled
            and (function.mode is None or block[function.mode[0]] == function.mode[1])
            and (not self._timer_s or self._is_armed(block, timer_s))
        )

    def _is_change(self, block: Block, setting: float) -> bool:
        assert self._sent is not None
        function, nameplate = self._function, self._nameplate
        step = block.step(function.value)
        if round(setting / step) == round(self._sent / step):
            return False
        deadband = self._rules.deadband * nameplate.kw * function.per_kw(nameplate)
        at_rest = setting == function.setting(self._neutral_kw, nameplate)
        return at_rest or abs(setting - self._sent) > deadband
