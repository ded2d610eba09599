"""The user's files, on their way to workers that cannot see the user's disk.

A model names further files in many ways: relative, absolute, in the wrong case, by a variable. So
nothing here reads a model. Every search that its reader makes is noted with its result, and a
worker answers the same search with its copy.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...federates.text import FINDER, read_bytes, search_disk
from ...solver.errors import InputError

MAX_BYTES = 1_000_000_000


@dataclass
class Shipment:
    searches: dict[tuple[Path, str], Path] = field(default_factory=dict)
    folders: set[Path] = field(default_factory=set)  # the results that are folders
    files: dict[Path, bytes] = field(default_factory=dict)
    _size: int = 0

    def packing(self) -> contextlib.AbstractContextManager[None]:
        """Within this, every file that is found is taken along."""
        return _finding(self._note)

    def digests(self, home: Path) -> dict[str, str]:
        """By each file's full path, and by its path from `home`, for a copy of the study."""
        found = {path: hashlib.sha256(data).hexdigest() for path, data in self.files.items()}
        digests = {str(path): digest for path, digest in found.items()}
        with contextlib.suppress(ValueError):  # on another drive
            digests |= {os.path.relpath(path, home): digest for path, digest in found.items()}
        return digests

    def unpack(self, root: Path) -> "Copies":
        homes = sorted(self.folders | {path.parent for path in self.searches.values()})
        local = {home: root / f"{number:06}" for number, home in enumerate(homes)}
        for folder in local.values():
            folder.mkdir(parents=True)

        def copy_of(path: Path) -> Path:
            return local[path] if path in self.folders else local[path.parent] / path.name

        for path, data in self.files.items():
            copy_of(path).write_bytes(data)
        results = {search: copy_of(path) for search, path in self.searches.items()}
        return Copies(results, {folder: home for home, folder in local.items()})

    def _note(self, base: Path, name: str) -> Path:
        found = search_disk(base, name)
        path = self.searches[base.absolute(), name] = found.absolute()
        if os.path.isdir(path):
            self.folders.add(path)
        elif path not in self.files and os.path.isfile(path):
            self.files[path] = read_bytes(path)
            self._size += len(self.files[path])
            if self._size > MAX_BYTES:
                problem = f"with it the sweep's files pass the limit of {MAX_BYTES / 1e9:g} GB"
                raise InputError(path, "", problem, "Shorten the files, or split the study.")
        return found


@dataclass(frozen=True)
class Copies:
    """A shipment on a worker's disk."""

    results: dict[tuple[Path, str], Path]
    homes: dict[Path, Path]  # the user's folder for each of ours

    def in_use(self) -> contextlib.AbstractContextManager[None]:
        return _finding(self._find)

    def with_users_paths(self, text: str, quoted: Callable[[Path], str] = str) -> str:
        for folder, home in self.homes.items():
            text = text.replace(quoted(folder), quoted(home))
        return text

    def _find(self, base: Path, name: str) -> Path:
        return self.results.get((self.homes.get(base, base), name)) or search_disk(base, name)


@contextlib.contextmanager
def _finding(finder: Callable[[Path, str], Path]) -> Iterator[None]:
    token = FINDER.set(finder)
    try:
        yield
    finally:
        FINDER.reset(token)
