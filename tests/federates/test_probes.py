import numpy as np
import pytest

from voltpursuit.federates.probes import build_probes
from voltpursuit.solver.network import Nodes

A, B, C = np.exp(-2j * np.pi / 3 * np.arange(3))


def test_each_bus_is_measured_by_its_own_rule():
    voltages = {
        "wye": {"c": C, "a": 1.02 * A},
        "neutral": {"a": 1.1 * A, "n": 0.1 * A},
        "delta": {"a": A + 0.3, "b": B + 0.3, "c": C + 0.3},
        "pair": {"a": 0.9 * A + 0.3, "c": 0.9 * C + 0.3},
    }
    bus, phase, v = zip(
        *((name, *node) for name, nodes in voltages.items() for node in nodes.items()), strict=True
    )
    nodes = Nodes(bus, phase, np.full(len(v), 4160 / 3**0.5), np.ones(len(v), bool))
    probes = build_probes(nodes, ["pair"], np.isin(bus, ["delta", "pair"]), {"neutral": 3})
    assert dict(zip(probes.names, np.abs(probes.rows @ np.array(v)), strict=True)) == pytest.approx(
        {"wye.a": 1.02, "wye.c": 1, "neutral.a": 1, "pair.ca": 0.9}
        | {"delta.ab": 1, "delta.bc": 1, "delta.ca": 1}
    )
    assert probes.served.tolist() == [False] * 6 + [True]
    assert probes.base_kv == pytest.approx(4.16)
