"""Checks a scenario's tables, and words the first fault for the person who wrote it."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ...federates.text import did_you_mean, nearest
from ...solver.errors import InputError
from .document import Document, Key

Tables = TypeVar("Tables", bound=BaseModel)

_CURES = {
    "bool": "Write true or false.",
    "date": "Write the date as year-month-day.",
    "dict": "Write a table of key = value.",
    "finite": "Write a finite number.",
    "float": "Write a number, with a decimal point and no unit.",
    "int": "Write a whole number.",
    "string": "Write text in quotes.",
}


def validate(schema: type[Tables], data: Mapping[str, Any], document: Document) -> Tables:
    """The checked tables, or an `InputError`."""
    try:
        tables = schema.model_validate(data)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the spelling is the cause.
        def rank(fault: ErrorDetails) -> tuple[bool, bool]:
            written = _written_part(fault["loc"], data) == fault["loc"]
            return fault["type"] != "extra_forbidden", not written

        first = min(error.errors(), key=rank)
        raise _explain(schema, data, document, first) from None
    for key in _flags_read_as_numbers(data, tables.model_dump(), ()):
        raise document.fault(key, "true or false is not a number", "Write a number.")
    return tables


def problem_and_cure(message: str) -> tuple[str, str]:
    """Split what a check raised: its last sentence, or its last clause, is the cure."""
    problem, _, cure = message.rpartition(". " if message.endswith((".", "?")) else "; ")
    if not problem:
        return message, "Correct it."
    return problem, cure[0].upper() + cure[1:] + ("" if cure.endswith((".", "?")) else ".")


def known_keys(schema: type[BaseModel], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Every key that `schema` accepts, with the tables above it."""
    for name, field in schema.model_fields.items():
        key = (*above, field.alias or name)
        yield key
        for table in _tables_in(field.annotation):
            yield from known_keys(table, key)


def _tables_in(annotation: object) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in get_args(annotation) for table in _tables_in(part)]


def _explain(
    schema: type[BaseModel], data: Mapping[str, Any], document: Document, fault: ErrorDetails
) -> InputError:
    key, kind, given = _written_part(fault["loc"], data), fault["type"], fault["input"]
    shown = repr(given) if len(repr(given)) < 60 else "this"
    if kind == "extra_forbidden":
        return document.fault(key, f"there is no key {key[-1]!r}", _right_key(schema, key))
    if kind == "missing":
        name = fault["loc"][-1]
        cure = "Add it." if key else 'Add a table [feeder] with model = "your_feeder.dss".'
        return document.fault(key, f"{name!r} is missing", cure)
    if kind == "value_error":
        problem, cure = problem_and_cure(fault["msg"].removeprefix("Value error, "))
        if isinstance(given, dict):  # a check across keys: point at the first that it names
            named = [word for word in problem.split() if word in given]
            key = (*key, *named[:1])
        return document.fault(key, problem, cure)
    table = ".".join(part for part in key if isinstance(part, str))
    if kind in ("tuple_type", "list_type"):
        cure = f"Head each one [[{table}]]." if isinstance(given, dict) else "Put it in [ ]."
        return document.fault(key, f"{shown} is not a list", cure)
    if kind == "model_type":
        keys = " = ..., ".join(_keys_under(schema, key)[:2])
        cure = f"Write [{table}]." if isinstance(given, list) else f"Write {{ {keys} = ... }}."
        return document.fault(key, f"{shown} is not a table", cure)
    wanted = fault["msg"].partition("should ")[2].partition(", unable")[0]
    problem = f"{shown} should {wanted}" if wanted else f"{shown}: {fault['msg']}"
    return document.fault(key, problem, _CURES.get(kind.partition("_")[0], "Correct it."))


def _written_part(location: Key, data: Any) -> Key:
    """The parts of pydantic's location that the user wrote, without its labels for unions."""
    key: Key = ()
    for part in location:
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if in_list or (isinstance(data, dict) and part in data):
            key, data = (*key, part), data[part]
    return key


def _keys_under(schema: type[BaseModel], key: Key) -> list[str]:
    tables = [schema]
    for part in key:
        fields = [table.model_fields[part] for table in tables if part in table.model_fields]
        if fields:  # otherwise an index, or a name of the user's own
            tables = [table for field in fields for table in _tables_in(field.annotation)]
    return [field.alias or name for table in tables for name, field in table.model_fields.items()]


def _right_key(schema: type[BaseModel], key: Key) -> str:
    word, siblings = str(key[-1]), _keys_under(schema, key[:-1])
    homes = [".".join(known[:-1]) for known in known_keys(schema) if known[-1] == word]
    if "" in homes:
        return "It belongs at the top level, outside this table."
    if homes and nearest(word, siblings):
        return f"{did_you_mean(word, siblings, 1)} As it is spelt, it belongs under [{homes[0]}]."
    if homes:
        return f"It belongs under [{homes[0]}]."
    return did_you_mean(word, siblings, 1) or f"The keys here are {', '.join(siblings)}."


def _flags_read_as_numbers(given: Any, read: Any, key: Key) -> Iterator[Key]:
    if isinstance(given, bool) and type(read) in (int, float):
        yield key
    elif isinstance(given, Mapping) and isinstance(read, dict):
        for name, value in given.items():
            yield from _flags_read_as_numbers(value, read.get(name), (*key, name))
    elif isinstance(given, list) and isinstance(read, list | tuple):
        for index, (value, result) in enumerate(zip(given, read, strict=False)):
            yield from _flags_read_as_numbers(value, result, (*key, index))
