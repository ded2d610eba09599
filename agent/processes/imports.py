"""Keeps pandas out of a process that has no use for it."""

import sys
from importlib import import_module


class _NoPandas:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def import_without_pandas() -> None:
    """Load the two libraries that would each spend 0.3 s on pandas, only to see if it is there.

    It is for our own processes, before they start threads. pandas can still be imported later.
    """
    sys.meta_path.insert(0, hidden := _NoPandas())
    try:
        import_module("pyarrow").array([])
        import_module("...federates.opendss.reuse", __package__)
    finally:
        sys.meta_path.remove(hidden)
