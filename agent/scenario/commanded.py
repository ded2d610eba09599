"""Finds the taps and capacitors that a scenario gives to the agent."""

from ...federates.controls import Controls, Kind
from .document import Document
from .names import Names
from .sections import Control

KEYS: dict[str, Kind] = {"taps": "tap", "capacitors": "capacitor"}


def commanded_controls(table: Control, controls: Controls, document: Document) -> tuple[int, ...]:
    """Their places among `controls`.

    To name one phase or step is to name its whole device, which has only one local control.
    """
    devices: set[tuple[Kind, str]] = set()
    for key, kind in KEYS.items():
        wanted = getattr(table, key)
        own = [control for control in controls if control.kind == kind and control.commandable]
        if isinstance(wanted, bool):
            devices.update((kind, control.element) for control in own if wanted)
            continue
        spellings = [
            (name, control.element)
            for control in own
            for name in (control.element, control.device, control.name, f"{kind}.{control.element}")
        ]
        names = Names(kind, [name for name, _ in spellings], document)
        for pattern in wanted:
            devices.update(
                (kind, spellings[k][1]) for k in names.matching(pattern, ("control", key))
            )
    places = enumerate(controls)
    return tuple(k for k, one in places if one.commandable and (one.kind, one.element) in devices)


def idle_keys(table: Control, controls: Controls) -> tuple[str, ...]:
    """Notices about keys that find no device to command."""
    return tuple(
        f"control.{key} = true changes nothing: the model has no {kind} that can be commanded."
        for key, kind in KEYS.items()
        if getattr(table, key) is True
        and not any(control.kind == kind and control.commandable for control in controls)
    )
