"""The errors that reach a user as a message, without a traceback."""

from os import PathLike


class VoltpursuitError(Exception):
    """A failure with a cause that the message names."""


class InputError(VoltpursuitError):
    """Bad input: which file, where in it, what is wrong and how to cure it."""

    def __init__(self, file: str | PathLike[str], place: str, problem: str, cure: str) -> None:
        super().__init__(str(file), place, problem, cure)
        self.file, self.place, self.problem, self.cure = str(file), place, problem, cure

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        return f"{where}: {self.problem.rstrip('.')}. {self.cure}".strip()
