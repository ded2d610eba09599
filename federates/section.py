"""The base of every table of a scenario file, and the types that they share."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """A table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int | float | dict) else value


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


OneOrMany = BeforeValidator(_as_list)  # where a list is expected, its one entry may stand bare
Name = Annotated[str, Field(min_length=1), BeforeValidator(_as_text)]  # buses may be numbered
