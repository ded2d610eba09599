"""Tables in long format, whose rows belong to several meters or channels."""

import re
from fnmatch import fnmatchcase

import numpy as np

from ...solver.arrays import Floats, Ints
from ..text import did_you_mean, listing, quoted
from .formats.numbers import looks_numeric
from .formats.table import Table, words
from .settings import Column
from .units import unit_in

_METER = r"\b(meter|id|lclid|nmi|ean|mprn|mpan|customer|house\w*)\b"
_NAMING = _METER + r"|\b(name|site|channel|register)\b"
_UNITS = r"units?|uom|unit of measure\w*|eenheid|einheit"


class Meters:
    """The columns of a table that could say whose row it is."""

    def __init__(self, table: Table, used: set[int], stated: Column | None) -> None:
        self.table = table
        self._names: dict[int, tuple[list[str], Ints]] = {}
        self.stated = [table.find(stated, "meter_column")] if stated else []
        self._columns = [column for column in range(table.width) if column not in used]
        self._unit_columns = [
            c for c in self._columns if re.fullmatch(_UNITS, words(table.heading(c)))
        ]

    def names(self, column: int) -> tuple[list[str], Ints]:
        """The distinct names in a column, and which one each row has."""
        if column not in self._names:
            coded = self.table.cells(column).dictionary_encode()
            self._names[column] = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        return self._names[column]

    def naming(self, but: int | None = None) -> list[int]:
        """Those that hold names: by the scenario's word, by their heading, or by holding text."""
        table = self.table
        columns = [c for c in self._columns if c != but and table.sample(c)]
        headed = [c for c in columns if self._is_headed(c, _NAMING)]
        texts = [c for c in columns if not looks_numeric(table, c)]
        return list(dict.fromkeys(self.stated + headed + texts))

    def _is_headed(self, column: int, pattern: str) -> bool:
        """Whether a column is headed like names, and holds no decimals."""
        if not re.search(pattern, words(self.table.heading(column))):
            return False
        return not any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in self.table.sample(column))

    def picked(self, wanted: tuple[str, ...] | None) -> Ints:
        """The rows that hold each of these names or patterns."""
        chosen = np.ones(self.table.rows, bool)
        columns = self.naming() if wanted else []
        for name in wanted or ():
            for column in columns:
                names, which = self.names(column)
                fits = [each.lower() == name.lower() for each in names]
                fits = fits if any(fits) else [fnmatchcase(n.lower(), name.lower()) for n in names]
                if (holding := np.array(fits)[which] & chosen).any():
                    chosen = holding
                    break
            else:
                known = [n for c in columns for n in self._among(c, np.flatnonzero(chosen))]
                cure = did_you_mean(name, known) or (
                    f"Its rows name {listing(known)}."
                    if known
                    else "Remove meter, or add meter_column with the heading of the meters' names."
                )
                raise self.table.fault(None, f"no row is of the meter {name!r}", cure)
        return np.flatnonzero(chosen)

    def _among(self, column: int, rows: Ints) -> list[str]:
        names, which = self.names(column)
        return [names[k] for k in np.unique(which[rows]).tolist() if names[k]]

    def parting(self, rows: Ints, seconds: Floats, values: int | None) -> int | None:
        """The column that parts these rows into series over the same time, if they are several."""
        for column in self.table.format.series:
            if len(self._among(column, rows)) > 1:
                return column
        headed = [c for c in self._columns if c != values and self._is_headed(c, _METER)]
        if not headed and (np.diff(seconds[rows]) > 0).all():
            return None
        distinct, time, counts = np.unique(seconds[rows], return_inverse=True, return_counts=True)
        spare = len(rows) - len(distinct)  # rows that share their time with an earlier one
        # An hour comes twice where the clock goes back, and a row may stand twice.
        if spare <= len(rows) / 100 or (
            spare < len(rows) / 3 and np.ptp(distinct[counts > 1]) < 3600
        ):
            return next((c for c in headed if self._takes_turns(c, rows[np.argsort(time)])), None)

        def parted(column: int) -> float:
            """The share of the spare rows that this column tells apart."""
            names, which = self.names(column)
            if len(np.unique(which[rows])) > len(rows) / 2:
                return 0.0
            return (len(np.unique(time * len(names) + which[rows])) - len(distinct)) / spare

        shares = {column: round(parted(column), 2) for column in self.naming(values)}
        if max(shares.values(), default=0) > 0.1:
            return max(shares, key=shares.__getitem__)
        # Meters may be only numbered, under any heading.
        return next((c for c in self._columns if c != values and parted(c) == 1), None)

    def _takes_turns(self, column: int, rows: Ints) -> bool:
        """Whether names alternate in time, as those of meters do whose clocks differ a little."""
        which = self.names(column)[1][rows]
        count = len(np.unique(which))
        if not 1 < count <= len(rows) / 4:
            return False
        in_turn = (which[count:] == which[:-count]) & (which[count:] != which[count - 1 : -1])
        return bool(np.mean(in_turn) > 0.8)

    def check_single(
        self, rows: Ints, seconds: Floats, values: int, picked: tuple[str, ...] | None
    ) -> None:
        """Refuse rows that are still several series, after the scenario `picked` some."""
        column = self.parting(rows, seconds, values)
        if column is None:
            return
        names = self._among(column, rows)
        imports = [n for n in names if re.search(r"(?i)^E1$|import|deliver|offtake|afname|kwh$", n)]
        imports = [name for name in imports if "export" not in name.lower()]
        example = (imports or names)[0]
        if len(imports) > 1 and len({name.split()[0] for name in imports}) == 1:
            example = f"{example.split()[0]}*"  # one register by day and another by night
        picks = [quoted(name) for name in (*(picked or ()), example)]
        key = f"meter = {picks[0] if len(picks) == 1 else '[' + ', '.join(picks) + ']'}"
        if column not in self.naming():
            key += f" and meter_column = {self.table.key_for(column)}"
        problem = f"the rows are several series, by {self.table.name(column)}: {listing(names)}"
        raise self.table.fault(None, problem, f"Pick one, as in {key}.")

    def units(self, values: int, rows: Ints) -> list[str]:
        """The unit that the nearest column of units gives these rows' values, if there is one."""
        if not self._unit_columns:
            return []
        column = min(self._unit_columns, key=lambda c: abs(c - values - 0.1))
        names = [name for name in self._among(column, rows) if name.strip("-")]
        if len(set(map(unit_in, names))) > 1:
            problem = f"the rows have several units: {listing(names)}"
            cure = f"Pick the rows of one, by adding {quoted(names[0])} to the list under meter."
            raise self.table.fault(None, problem, cure)
        return names

    def groups(self, column: int, rows: Ints) -> dict[str, Ints]:
        """These rows by the name that they have in a column."""
        names, which = self.names(column)
        order = rows[np.argsort(which[rows], kind="stable")]
        parts = np.split(order, np.flatnonzero(np.diff(which[order])) + 1)
        return {names[which[part[0]]]: part for part in parts}
