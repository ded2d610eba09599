"""Compilation of the few loops whose call overhead in numpy would exceed their work.

numba notices a change only in the file that defines a function, so a kernel calls only kernels of
its own file. Kernels use plain loops: array expressions and slices take long to compile.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, cpu

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}
# Counting references to the arrays that an inner loop passes on takes a fifth of a power flow.
_UNCOUNTED = {"_nrt": False} if hasattr(cpu.CPUTargetOptions, "_nrt") else {}


@cache
def _announce_once() -> None:
    logging.getLogger(__name__).info(
        "Compiling the solver's parts that this command needs: up to 15 s, once on each machine."
    )


class _AnnouncingCompiler(compiler.Compiler):  # type: ignore[misc]
    """Says why the process waits. numba makes no compiler for a kernel that it finds on disk."""

    def define_pipelines(self) -> Any:
        _announce_once()
        return super().define_pipelines()


def kernel(function: F) -> F:
    """Compile a function on its first call, and keep the result on disk where that is allowed."""
    options = {"pipeline_class": _AnnouncingCompiler, **_OPTIONS}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, numba.njit(**options)(function))


def inner(function: F) -> F:
    """Compile a function that only kernels may call, and that makes no array."""
    options = {"no_cpython_wrapper": True, "forceinline": True, **_UNCOUNTED, **_OPTIONS}
    return cast(F, numba.njit(**options)(function))
