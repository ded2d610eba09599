import json
import os
import subprocess
import sys

import pytest

CALLER = """
import json, logging, numba, numpy as np
from voltpursuit.agent import solve_file
logging.basicConfig(level=logging.INFO)
solve_file("paper37_single_1pm")

made = {}  # with no __name__, so the function belongs to no module
exec("def doubled(x): return 2 * x", made)

@numba.njit
def magnitudes(count):
    found = np.zeros(count)
    for k in range(count):
        found[k] = min(abs(complex(3 * k, 4 * k)), 12.0)
    return found[1:]

@numba.njit
def inverse(x):
    return 1 / x

def raises_on_zero():
    try:
        inverse(0.0)
    except ZeroDivisionError:
        return True
    return False

kept = [magnitudes(4) for _ in range(2)]
print(json.dumps({
    "exec": numba.njit(made["doubled"])(21),
    "arrays": [array.tolist() for array in kept],
    "raises_on_zero": raises_on_zero(),
}))
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A caller's program, run twice: our kernels are compiled, and then loaded from disk."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("kernels"))}
    command = sys.executable, "-c", CALLER
    return {
        kernels: subprocess.run(command, env=environment, capture_output=True, text=True)
        for kernels in ("compiled", "loaded")
    }


@pytest.mark.parametrize("kernels", ["compiled", "loaded"])
def test_a_callers_own_numba_code_works_after_ours(runs, kernels):
    run = runs[kernels]
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == {
        "exec": 42,
        "arrays": [[5.0, 10.0, 12.0]] * 2,
        "raises_on_zero": True,  # numba's default, which our kernels turn off
    }


def test_the_wait_is_announced_once_and_only_when_our_kernels_compile(runs):
    notices = {kernels: run.stderr.count("Compiling the solver") for kernels, run in runs.items()}
    assert notices == {"compiled": 1, "loaded": 0}
