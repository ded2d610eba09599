"""Finds a scenario, whether it is a file, a bare model, a built-in name or a dictionary."""

import json
import os
import re
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeAlias

from ...federates.text import did_you_mean, find_file, missing_file_cure, read_text
from ...solver.errors import InputError
from .document import MAX_SCENARIO_BYTES, Document, read_document
from .frames import with_files
from .scenario import Scenario
from .validation import validate

BUILT_IN = Path(str(files("voltpursuit.configs"))) / "scenarios"
DEFAULT = "demo"
MODEL_SUFFIXES = (".dss", ".glm")

Source: TypeAlias = Scenario | str | os.PathLike[str] | Mapping[str, Any] | None


def load_scenario(source: Source = None) -> Scenario:
    """Read and check a scenario. The model and the profiles are opened only when asked for.

    `source` is a TOML file, a bare .dss or .glm model, the name of a built-in scenario, or tables
    as `Scenario.resolved` gives them, in a dictionary or a JSON file. None is the built-in demo.
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        document, data = Document(Path("scenario").absolute()), _plain(with_files(source))
    else:
        document, data = _read(_locate(DEFAULT if source is None else os.fspath(source)))
    default_name = re.sub(r"[^\w.-]+", "_", document.path.stem)[:200]
    scenario = validate(Scenario, {"name": default_name} | data, document)
    scenario._document, scenario._written = document, data
    return scenario


def built_in_scenarios() -> list[str]:
    """The names that stand for a scenario file."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def _plain(value: Any) -> Any:
    """A program's tables as a file would give them: paths as text, numpy's numbers as Python's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _locate(name: str) -> Path:
    path = find_file(Path(), name)
    if not os.path.isfile(path) and name in built_in_scenarios():
        return BUILT_IN / f"{name}.toml"
    if not os.path.exists(path):
        cure = missing_file_cure(path)
        if not path.suffix and cure.startswith("Check"):
            names = built_in_scenarios()
            cure = did_you_mean(name, names) or f"The built-in ones are {', '.join(names)}."
        raise InputError(name, "", "there is no such file or built-in scenario", cure)
    return path.absolute()


def _read(path: Path) -> tuple[Document, dict[str, Any]]:
    suffix = path.suffix.lower()
    if suffix in MODEL_SUFFIXES:
        return Document(path), {"feeder": {"model": str(path)}}
    if suffix == ".m":
        problem = "a MATPOWER case is one operating point, not a scenario"
        raise InputError(path, "", problem, "Use `voltpursuit solve`.")
    if suffix != ".json":
        return read_document(path)
    try:
        data = dict(json.loads(read_text(path, 4 * MAX_SCENARIO_BYTES)))
        return Document(path), dict(data.get("scenario", data))  # a run's summary holds one
    except (ValueError, TypeError, RecursionError) as error:
        problem = f"this is not a scenario in JSON ({error})"
        raise InputError(path, "", problem, "Name a TOML file or a run's summary.json.") from None
