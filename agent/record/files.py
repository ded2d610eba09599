"""Files that a reader, or a crash, finds whole."""

import json
import os
import threading
from pathlib import Path
from typing import Any


def write_file(path: Path, content: bytes) -> None:
    """Replace a file in one step: a reader, or a crash, finds the old or the new, never a part."""
    # pyarrow passes over dot files. Both sides write the summary, perhaps from one process.
    draft = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def to_json(content: Any) -> bytes:
    return json.dumps(content, indent=1).encode()


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object; empty if the file is absent or holds none."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
