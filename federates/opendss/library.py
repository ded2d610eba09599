"""Loads OpenDSS's library so that it can be called from any thread.

Its Pascal runtime keeps the address that the environment had when it was loaded, and reads the
locale there whenever a new thread first calls it. Setting a new variable frees that memory, and
the next thread would then crash the process. So the library is shown a copy that is never freed.
"""

import ctypes
import sys
from importlib import import_module
from itertools import count, takewhile

_BACKEND = "dss_python_backend"


def load_library() -> None:
    if sys.platform != "linux" or _BACKEND in sys.modules:
        return
    libc = ctypes.CDLL(None)
    libc.calloc.restype = ctypes.c_void_p
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    own, size = environ.value or 0, ctypes.sizeof(ctypes.c_void_p)
    entries = ctypes.cast(own, ctypes.POINTER(ctypes.c_void_p))
    length = sum(1 for _ in takewhile(lambda k: own and entries[k], count()))
    copy = libc.calloc(length + 1, size)
    ctypes.memmove(copy, own, length * size)
    environ.value = copy
    try:
        import_module(_BACKEND)
    finally:
        if environ.value == copy:  # else a variable was set meanwhile, and must stay
            environ.value = own
