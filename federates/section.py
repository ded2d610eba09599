"""The base of every table of a scenario file."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
