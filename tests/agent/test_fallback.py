import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from voltpursuit.agent.loop.fallback import Fallback
from voltpursuit.agent.scenario.operation import Safety
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.network import Inverters

KVA = np.array([0.0, 10.0, 100.0])
INVERTERS = Inverters(("a", "b", "c"), ("",) * 3, None, KVA, KVA, KVA / 2, KVA / 3, KVA / 5)


def test_setpoints_hold_for_the_stated_time_past_their_interval():
    fallback, last = (
        Fallback(Safety(hold_s=120), 60.0, INVERTERS, 0.0),
        Setpoints(KVA / 2, -KVA / 9),
    )
    assert fallback.at(0.0) == ("safe", fallback.safe)
    fallback.renew(600.0, last)
    assert [fallback.at(time_s)[0] for time_s in (660.0, 779.0, 780.0)] == ["hold", "hold", "safe"]
    assert fallback.at(660.0)[1] is last


@given(st.floats(0, 1), st.floats(-1, 1), st.sampled_from([0.0, 0.7, 1.0]))
def test_any_safe_state_is_inside_the_inverters_region(p_ratio, q_ratio, factor):
    safe = Fallback(Safety(safe_p_ratio=p_ratio, safe_q_ratio=q_ratio), 60, INVERTERS, factor).safe
    assert (np.hypot(safe.p_kw, safe.q_kvar) <= KVA + 1e-9).all()
    assert ((safe.p_kw >= 0) & (safe.q_kvar <= KVA / 2) & (-safe.q_kvar <= KVA / 3)).all()
    assert (factor * abs(safe.q_kvar) <= math.sqrt(1 - factor**2) * safe.p_kw + 1e-9).all()
