"""Finds the column of values. Only a heading that leaves no doubt is taken without being asked."""

import re
from enum import IntEnum

from ..text import listing
from .formats.numbers import looks_numeric
from .formats.table import Table, bare, plain, words
from .settings import POWER_UNITS, ProfileSource, Quantity
from .units import unit_in


class Likeness(IntEnum):
    """What a heading says of a quantity."""

    LABEL = -2  # it names or rates the values of another column
    OTHER = -1  # it is another quantity
    UNKNOWN = 0
    SECOND_BEST = 1  # a forecast, a clear sky or an export
    FITS = 2  # by its unit, or by a word for any value
    NAMED = 3


# Patterns for the words of a heading, and for a whole heading without its unit.
_NAMES: dict[Quantity, tuple[str, str]] = {
    "irradiance": (
        r"irrad|\b(ghi|poa|gti|insolation|globalstrahlung|solar rad\w*|solar global)\b"
        r"|\bglobal (?!active)",
        r"sun|solar|global|g[hi]|allskysfcswdwn",
    ),
    "load": (r"\b(load|loads|loadshape|p?mult|multiplier|demand|totaldemand)\b", r".*(load|mult)"),
    "price": (r"\b(prices?|tariff|rate|costs?|lmp|rrp|preis|prix)\b", r".*(price|tariff)"),
}
_FITTING: dict[Quantity, str] = {
    "irradiance": r"^value$",
    "load": r"^(read )?value$|\b(consumption|consumed|usage|import|imported|verbrauch|verbruik)\b",
    "price": r"^value$",
}
_OTHERS: dict[Quantity, str] = {
    "irradiance": r"dni|dhi|bhi|bni|direct|beam|diffuse|reflected|etrn?|extraterrestrial|toa|uv\w?"
    r"|par|ir|infrared|longwave|lw|net|upwelling|illum\w*|height|elevation",
    "load": r"gas|water|therms?|m3|reactive|[km]?varh?|qmult|voltage|current",
    "price": r"gas|water|export|feed in|standing",
}
_NEITHER = (
    r"accum\w*|temp|temperature|humidity|wind|pressure|angle|zenith|azimuth"
    r"|price|costs?|charges|std|stdev|uncert\w*"
)
_LABELS = (
    r"\b(flag|source|quality|qc|status|id|name|type|ean|mprn|mpan|nmi|serial)\b"
    r"|^(meter|account|customer)( number| no)?$"
)
_SECOND_BEST = r"forecast|day ahead|predicted|clear ?sky|\b(clear|export\w*|produc\w*|returned)\b"


def value_column(table: Table, used: set[int], source: ProfileSource, quantity: Quantity) -> int:
    """The column that the scenario names, that the format has, or that alone can be meant."""
    if source.column is not None:
        return table.find(source.column, "column", lambda: _hint(table, used, quantity))
    best, sure = _likeliest(table, used, quantity)
    if sure:
        return best[0]
    if not best:
        problem = "no column beside the times holds numbers"
        raise table.fault(None, problem, f"Add a column of {quantity}.")
    names = listing([table.name(column) for column in best], 12)
    like = likeness(table.heading(best[0]), quantity)
    problem = "several columns could be the" if len(best) > 1 else "no column is headed like the"
    # An example is given only where it surely is the quantity, since people follow examples.
    cure = "If one of them is, add the key column with its heading, or its number from 1."
    if like == Likeness.NAMED:
        cure = f"Name one, as in column = {table.key_for(best[0])}."
    elif like < Likeness.UNKNOWN:
        problem = "no column is headed like the"
    elif not table.labels[best[0]] and table.width == 2:
        cure += ' If the comma is a decimal mark, add decimal = ",".'
    raise table.fault(None, f"{problem} {quantity}: {names}", cure)


def _hint(table: Table, used: set[int], quantity: Quantity) -> str:
    best, sure = _likeliest(table, used, quantity)
    return f"For the {quantity}, write column = {table.key_for(best[0])}." if sure else ""


def _likeliest(table: Table, used: set[int], quantity: Quantity) -> tuple[list[int], bool]:
    """The columns that are most like the quantity, and whether that settles it."""
    if heading := table.format.columns.get(quantity):
        return [table.find(heading, "column")], True
    like = {c: likeness(table.heading(c), quantity) for c in range(table.width) if c not in used}
    # A well-named column that is empty or garbled must fail, not give way to its neighbour.
    columns = [c for c in like if looks_numeric(table, c) or like[c] == Likeness.NAMED]
    columns = [column for column in columns if table.labels[column]] or columns
    top = max((like[column] for column in columns), default=Likeness.LABEL)
    best = [column for column in columns if like[column] == top]
    best = [column for column in best if looks_numeric(table, column)] or best
    if top in (Likeness.UNKNOWN, Likeness.SECOND_BEST):  # which counts only where there is no other
        rivals = [column for column in columns if like[column] > Likeness.LABEL]
        power = quantity == "load" and unit_in(table.heading(best[0])) in POWER_UNITS
        alone = len(rivals) == 1 or (
            (power or top == Likeness.SECOND_BEST) and sum(like[c] >= 0 for c in rivals) == 1
        )
        return (best, True) if alone else ([c for c in rivals if like[c] >= 0], False)
    return best, len(best) == 1 and top > Likeness.UNKNOWN


def likeness(heading: str, quantity: Quantity) -> Likeness:
    said, (name, whole) = words(heading), _NAMES[quantity]
    if re.search(_LABELS, said):
        return Likeness.LABEL
    others = _OTHERS[quantity] if quantity == "price" else f"{_NEITHER}|{_OTHERS[quantity]}"
    if re.search(rf"\b({others})\b", said):
        return Likeness.OTHER
    unit = unit_in(heading)
    sun = unit in ("W/m2", "kW/m2", "Wh/m2")
    named = (
        re.search(name, said)
        or any(re.fullmatch(whole, plain(text)) for text in (heading, bare(heading)))
        or (sun and quantity == "irradiance" and re.search(r"\b(sun|solar)\b", said))
    )
    fits = re.search(_FITTING[quantity], words(bare(heading))) or (sun and quantity == "irradiance")
    if not named and not fits:
        return Likeness.OTHER if sun else Likeness.UNKNOWN
    if re.search(_SECOND_BEST, said):
        return Likeness.SECOND_BEST
    return Likeness.NAMED if named else Likeness.FITS
