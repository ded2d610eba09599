"""Seeded: replies that are cut short, endless or random end in a `DeviceError`, and soon."""

import asyncio
import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import until
from sunspec_rig import Field, Server, at, new_inverter, old_inverter

from voltpursuit.federates.sunspec.actuator import Rules
from voltpursuit.federates.sunspec.chain import MOST_MODELS, walk
from voltpursuit.federates.sunspec.connection import Connection, Garbled
from voltpursuit.federates.sunspec.device import Order, SunSpecDevice
from voltpursuit.federates.sunspec.models import MODELS
from voltpursuit.federates.sunspec.points import Block, decode_text
from voltpursuit.federates.sunspec.registers import Refused, Registers
from voltpursuit.federates.sunspec.settings import Address
from voltpursuit.federates.sunspec.settings import Device as Settings

EDGES = (0, 1, 2, 10, 11, 0x7FFF, 0x8000, 0x7F80, 0xFFF6, 0xFFFE, 0xFFFF, 1, 103, 123, 701, 704)
WORDS = st.sampled_from(EDGES) | st.integers(0, 0xFFFF)
MAPS = [new_inverter(battery=True).words, old_inverter().words, old_inverter(model=113).words]
ORDER = Order({"limit": 220.0, "vars": -110.0, "power": 50.0}, 60)


class Memory:
    """Stands in for `Registers`, without a socket. `fill` gives what lies beyond the words."""

    read_size, singly = 125, False

    def __init__(self, words, fill=None):
        self.words, self.fill, self.reads = dict(enumerate(words, 40000)), fill, 0

    async def read(self, at, count):
        self.reads += 1
        if at + count > 0x10000 or (self.fill is None and at + count - 1 not in self.words):
            raise Refused(2, "a read")
        return [self.words[k] if k in self.words else self.fill(k) for k in range(at, at + count)]

    async def write(self, at, words):
        assert all(0 <= word <= 0xFFFF for word in words)
        self.words.update(enumerate(words, at))


async def exercise(registers, role="inverter"):
    device = SunSpecDevice(
        Settings(element="x", address="127.0.0.1"), role, registers, Rules(1), {}
    )
    for _ in range(2):
        await device.poll()
        await device.obey(ORDER)
    await device.leave()
    return device


@given(st.sampled_from(sorted(MODELS)), st.lists(WORDS, max_size=130), st.booleans())
def test_any_registers_decode_to_a_finite_number_or_to_nan(model, words, swapped):
    block = Block(MODELS[model].points, words, swapped)
    assert not any(math.isinf(block[name]) for name in block.points)
    assert decode_text(words).isprintable()


@settings(max_examples=400)
@given(
    st.sampled_from(MAPS),
    st.randoms(use_true_random=False),
    st.sampled_from(["inverter", "battery", "meter"]),
)
def test_a_damaged_map_is_read_or_named_in_a_bounded_number_of_requests(words, choose, role):
    draw = random.Random(choose.random())
    words = words[: draw.choice([len(words), draw.randrange(len(words))])]
    for _ in range(draw.choice([1, 5, 40, 200]) * (len(words) > 2)):
        words[draw.randrange(2, len(words))] = draw.choice([*EDGES, draw.getrandbits(16)])
    memory = Memory(words, draw.choice([None, lambda at: draw.choice(EDGES), lambda at: 1]))
    device = asyncio.run(exercise(memory, role))
    assert device.sample is not None or device.troubles
    assert memory.reads < 5 * MOST_MODELS


def test_an_endless_chain_is_given_up():
    memory = Memory([0x5375, 0x6E53], fill=lambda at: 0 if at % 2 else 64000)
    with pytest.raises(Garbled, match="does not end"):
        asyncio.run(walk(memory))


def mangled(draw, frame):
    size = draw.randrange(len(frame))
    consistent = frame[:4] + max(size - 6, 0).to_bytes(2) + frame[6:size]
    flipped = frame[:size] + draw.randbytes(1) + frame[size + 1 :]
    noise = frame[:8] + draw.randbytes(len(frame) - 8)
    return draw.choice(
        [frame[:size], consistent, flipped, noise, draw.randbytes(size), frame * 50, b""]
    )


def test_mangled_frames_never_escape_as_another_error():
    async def many(address):
        faults = []
        asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
        connections = [Connection(Address.parse(address), 0.2) for _ in range(150)]
        work = asyncio.gather(*(exercise(Registers(one, 1, True)) for one in connections))
        devices = await asyncio.wait_for(work, 120)
        for connection in connections:
            connection.close()
        return devices, faults

    draw = random.Random(1)
    with Server(new_inverter(battery=True)) as server:
        server.mangle = lambda frame: mangled(draw, frame) if draw.random() < 0.06 else frame
        devices, faults = asyncio.run(many(server.address))
    assert faults == []
    assert {"silent", "garbled"} <= {kind for device in devices for kind in device.troubles}


@pytest.mark.parametrize(
    "mangle",
    [
        lambda frame: frame[:9],
        lambda frame: b"HTTP/1.1 400\r\n" * 50_000,
        lambda f: b"\xee\xee" + f[2:] + f[:-1],
    ],
    ids=["cut short", "endless", "out of step"],
)
def test_the_link_goes_on_beside_a_babbling_device_and_takes_it_back(model, mangle):
    with Server(new_inverter()) as good, Server(new_inverter(990)) as bad:
        bad.mangle = mangle
        with Field(model, at(good), at(bad, "field"), interval_s=0.5, timeout_s=0.5) as field:
            until(
                lambda: (
                    field.step()[0] and field.troubles & {("field", "silent"), ("field", "garbled")}
                ),
                20,
            )
            bad.mangle = lambda frame: frame
            until(lambda: field.step() == [True, True], 30)
