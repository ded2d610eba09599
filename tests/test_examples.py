"""Every script in examples/ runs as a user would run it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
# What a script must print. One that is not listed must print a number.
EXPECTED = {
    "own_data": r"Highest: 1\.0[45]\d\d pu on \S+ at 2025-06-21 1\d:\d\d:00-06:00",
    "own_controller": r"No control +IEEE 1547 +Integral +Voltpursuit",
    "hosting_capacity": r"45 of 45 cases finished[\s\S]*\nnone +\S.*added voltage violation",
}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_it_runs(script, tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert re.search(EXPECTED.get(script.stem, r"\d"), done.stdout), done.stdout
