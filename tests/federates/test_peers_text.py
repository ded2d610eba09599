import cmath

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from voltpursuit.federates.helics.peers.settings import Topics
from voltpursuit.federates.helics.peers.text import parse_text
from voltpursuit.federates.helics.peers.units import unit_name


@pytest.mark.parametrize(
    ("text", "value", "units"),
    [
        (" 5 ", 5, set()),
        ("+1.5e3 W", 1500, {"W"}),
        ("(3-4j)", 3 - 4j, set()),
        ("4j", 4j, set()),
        ("2528-90d V", -2528j, {"V"}),
        ("2+3.141592653589793r", -2, set()),
        ("CLOSED", 1, set()),
        ("false", 0, set()),
        ('"7"', 7, set()),
        ("[1, [2, 3]]", [1, 2 + 3j], set()),
        ('{"ids": ["A"], "values": [2], "units": "kV"}', {"a": 2}, set()),
    ],
)
def test_numbers_as_peers_write_them(text, value, units):
    assert parse_text(text) == (pytest.approx(value), units)


@pytest.mark.parametrize(
    "text", ["", "1,5", "1 000", "5 6", "3+4", "null", "1+1e999d", '{"ids":[1],"values":[]}']
)
def test_what_is_no_number_is_nan(text):
    assert cmath.isnan(parse_text(text)[0])


@given(st.text('0123456789+-.edj[]{}":, '))
def test_no_text_raises(text):
    assert isinstance(parse_text(text)[0], float | complex | list | dict)


def test_milli_is_not_mega():
    assert [unit_name(x) for x in ("MW", "mW", "KVAR", "W/m²")] == ["MW", None, "kvar", "W/m2"]


@pytest.mark.parametrize(
    ("load", "words"),
    [
        ({"key": "{nmae}", "unit": "W"}, "not a placeholder"),
        ({"key": "{name.real}", "unit": "W"}, "not a placeholder"),
        ({"key": "{name", "unit": "W"}, "brace"),
        ({"key": "{peer}/p", "unit": "W"}, "topics.peer is not set"),
        ({"key": "p", "unit": "hp"}, "not a unit"),
        ({"key": "p", "unit": "kV"}, "not a unit of load"),
        ({"key": "p", "unit": "VA", "type": "double"}, "both parts"),
        ((), "no topic carries a measurement"),
    ],
)
def test_a_bad_table_is_refused(load, words):
    with pytest.raises(ValidationError, match=words):
        Topics(load=load, setpoint={"key": "{name}", "unit": "W"})


def test_tables_survive_a_runs_summary():
    topics = Topics(load={"key": "p", "unit": "kVAr"}, setpoint={"key": "{name}", "unit": "VA"})
    assert topics.foreign
    assert not Topics().foreign
    assert Topics(**topics.model_dump(mode="json", exclude_none=True)) == topics
