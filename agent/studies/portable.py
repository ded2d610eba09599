"""A user's controller as bytes that a worker can load without the user's files."""

import hashlib
import re
import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

import cloudpickle

from ...solver.errors import InputError
from .controller import Own

_CLASS_TAG = re.compile(rb"\x8c\x20[0-9a-f]{32}")  # cloudpickle draws one for each class


def pickled(name: str, controller: Own) -> bytes:
    """Code that is not installed goes along by value."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for key, module in _users_modules().items() if key not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(controller))
    except Exception as error:
        problem = f"{name!r} cannot be sent to the workers ({error})"
        cure = "Give its class, which opens files and the like when it is made."
        raise InputError("`controllers`", "", problem, cure) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def fingerprint(data: bytes) -> str:
    """Changes with the controller's code or settings, so that its old results are not resumed."""
    return hashlib.sha256(_CLASS_TAG.sub(b"", data)).hexdigest()


def _users_modules() -> dict[str, ModuleType]:
    installed = [sysconfig.get_path("stdlib"), site.getusersitepackages()]
    found = {}
    for name, module in sys.modules.copy().items():
        file = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or not file.endswith(".py") or module.__name__ != name:
            continue
        library = {"site-packages", "dist-packages"} & set(Path(file).parts)
        if not (library or file.startswith(tuple(installed)) or name.startswith("voltpursuit.")):
            found[name] = module
    return found
