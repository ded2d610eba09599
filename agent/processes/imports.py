"""Keeps pandas out of a process that has no use for it.

pvlib brings pandas along. Wherever it is installed, pyarrow imports it with its first array, only
to see whether it was handed a Series. That costs each process of a run 0.4 s.
"""

import dis
import sys
from types import FrameType


class _PandasOnRequest:
    """A finder for `sys.meta_path` that finds nothing, and turns pyarrow away."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas" and _is_pyarrow_looking(sys._getframe(1)):
            raise ModuleNotFoundError("pandas is loaded only by an import statement", name=name)


def _is_pyarrow_looking(frame: FrameType) -> bool:
    """Its compiled code has no frame, so the nearest is its own Python, or our call of it."""
    while frame.f_back and frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    statement = dis.opname[frame.f_code.co_code[frame.f_lasti]] == "IMPORT_NAME"
    return package == "pyarrow" or (package == "voltpursuit" and not statement)


def load_pandas_only_on_request() -> None:
    """For our own processes. A user's program keeps pyarrow as it is."""
    sys.meta_path.insert(0, _PandasOnRequest())
