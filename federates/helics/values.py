"""Values on HELICS topics. Vectors pass as arrays, without a Python object for each number."""

from typing import Any, Literal, TypeAlias

import helics
import numpy as np
from helics.capi import ffi, lib

from ...solver.arrays import Floats
from ..link import FederationError

Kind: TypeAlias = Literal["double", "complex", "vector", "string"]


class Publication:
    def __init__(self, federate: Any, key: str, kind: Kind, unit: str) -> None:
        self.key, self.kind = key, kind
        try:
            self._topic = helics.helicsFederateRegisterGlobalTypePublication(
                federate, key, "double_vector" if kind == "vector" else kind, unit
            )
        except helics.HelicsException as error:
            raise FederationError(
                f"The topic {key!r} cannot be published (HELICS: {error})."
            ) from None

    def publish(self, value: Any) -> None:
        """Send a value. A broken federation shows at the next time request, not here."""
        handle = self._topic.handle
        if self.kind == "vector":
            # The extra element keeps the buffer valid for an empty vector.
            numbers = np.ascontiguousarray(value, float) if len(value) else np.zeros(1)
            buffer = ffi.from_buffer("double[]", numbers)
            lib.helicsPublicationPublishVector(handle, buffer, len(value), ffi.NULL)
        elif self.kind == "double":
            lib.helicsPublicationPublishDouble(handle, float(value), ffi.NULL)
        elif self.kind == "complex":
            lib.helicsPublicationPublishComplex(handle, value.real, value.imag, ffi.NULL)
        else:
            lib.helicsPublicationPublishString(handle, value.encode(errors="replace"), ffi.NULL)


class Subscription:
    """Reading a value clears `updated`. Before the first one arrives, numbers read -1e49."""

    def __init__(self, federate: Any, key: str, unit: str) -> None:
        self.key = key
        self._topic = helics.helicsFederateRegisterSubscription(federate, key, unit)
        self._handle = self._topic.handle
        self._size = ffi.new("int *")

    @property
    def updated(self) -> bool:
        return bool(lib.helicsInputIsUpdated(self._handle))

    @property
    def published_type(self) -> str:
        """The type that the publisher declared; empty if there is none. Known once initialized."""
        if not helics.helicsInputGetOption(self._topic, helics.HELICS_HANDLE_OPTION_CONNECTIONS):
            return ""  # HELICS would say "any"
        return str(helics.helicsInputGetPublicationType(self._topic)) or "any"

    def announce(self, wanted: bool) -> None:
        """Whether a value that waits here counts towards the federate's next value time."""
        helics.helicsInputSetOption(
            self._topic, helics.HELICS_HANDLE_OPTION_IGNORE_INTERRUPTS, not wanted
        )

    def double(self) -> float:
        return float(lib.helicsInputGetDouble(self._handle, ffi.NULL))

    def complex(self) -> complex:
        value = lib.helicsInputGetComplexObject(self._handle, ffi.NULL)
        return complex(value.real, value.imag)

    def vector(self) -> Floats:
        numbers = np.empty(lib.helicsInputGetVectorSize(self._handle) + 1)
        buffer = ffi.from_buffer("double[]", numbers)
        self._size[0] = 0
        lib.helicsInputGetVector(self._handle, buffer, len(numbers), self._size, ffi.NULL)
        return numbers[: self._size[0]]

    def text(self) -> str:
        buffer = ffi.new("char[]", lib.helicsInputGetStringSize(self._handle) + 1)
        lib.helicsInputGetString(self._handle, buffer, len(buffer), self._size, ffi.NULL)
        return str(ffi.string(buffer).decode(errors="replace"))
