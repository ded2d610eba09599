"""The controller's warm state on disk, so that a restarted agent does not start cold."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.section import Section
from ..scenario import Scenario
from .files import read_json

LATEST, AT_START = "checkpoint.npz", "start.npz"
_KEY, _FORMAT_KEY = "_fingerprint", "_format"
FORMAT = 1  # also that of a checkpoint with no number
# Format 1 hashed these keys whatever their values. Any other counts only when it departs from its
# default, so that adding a key orphans no stored checkpoint.
_ALWAYS_HASHED = frozenset(
    {"method", "qp", "margins", "feedback", "v_min", "v_max", "min_power_factor", "ampacity"}
    | {"p_ramp_per_min", "q_ramp_per_min", "band"}
)

State: TypeAlias = dict[str, Any]


def fingerprint(scenario: Scenario, model: FeederModel) -> str:
    """Equal for two runs whose controllers can take over each other's state."""
    network = model.network
    parts = (
        scenario.name,
        *map(_hashed_keys, (scenario.control, scenario.limits)),
        scenario.generator_names(model),
        network.size,
        network.probes.names,
        network.loads.names,
        network.inverters.names,
        network.inverters.kva.tolist(),
        model.controls.names,
    )
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _hashed_keys(table: Section) -> dict[str, Any]:
    hashed = _ALWAYS_HASHED | table.model_dump(exclude_defaults=True).keys()
    return {key: value for key, value in table.model_dump(mode="json").items() if key in hashed}


def pack(state: Mapping[str, Any], mark: str) -> bytes:
    buffer = io.BytesIO()
    arrays: dict[str, Any] = {**state, _KEY: np.array(mark), _FORMAT_KEY: np.array(FORMAT)}
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpack(path: Path, mark: str) -> State | None:
    """The state in a file; None if there is none, or it is of another feeder or format."""
    try:
        with np.load(path, allow_pickle=False) as file:
            state = dict(file)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
        return None
    fits = str(state.pop(_KEY, "")), str(state.pop(_FORMAT_KEY, FORMAT))
    return state if fits == (mark, str(FORMAT)) else None


def predecessor(folder: Path, mark: str) -> tuple[Path, State] | None:
    """The last run of the same feeder beside `folder`, with its state, if it did not finish."""
    try:
        found = sorted(folder.parent.glob(f"*/{LATEST}"), key=lambda path: -path.stat().st_mtime)
    except OSError:
        return None
    for path in found:
        if (state := unpack(path, mark)) is not None:
            finished = read_json(path.parent / "agent.json").get("state") == "finished"
            return None if finished else (path.parent, state)
    return None
