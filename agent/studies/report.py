"""One self-contained HTML file about a sweep."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..report import canvas, totals
from ..report.page import save_page, template
from .cases import CONTROLLER, as_text
from .curves import MEASURES, charts, spread
from .folder import Sweep
from .results import Row, TextTable, grouped, hosting_definition, is_seed

TABLE_ROWS = 200
_TABLED = {"v_max_pu": ".4f", "v_min_pu": ".4f", "steps_outside": ",.0f", "curtailed_share": ".2f"}


def write_page(sweep: Sweep) -> Path:
    summary, rows = sweep.summary, sweep.table().to_pylist()
    lists = summary["lists"]
    finished = [row for row in rows if row["state"] == "finished"]
    failed = [[*_values(row, lists), row["error"]] for row in rows if row["state"] != "finished"]
    with canvas.style():
        figures, figure_count = charts(finished, lists)
    base = template()
    page = base.environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    html = page.render(
        base=base,
        summary=summary,
        warnings=sweep.warnings(),
        most=TABLE_ROWS,
        hosting=_named(sweep.hosting_table()),
        definition=hosting_definition(summary["max_curtailed_share"]),
        charts=figures,
        chart_count=figure_count,
        cases=_named(_cases(finished, [key for key in lists if not is_seed(key)])),
        failures=TextTable([*lists, "Error"], failed),
        notes=[totals.OUTSIDE, totals.BASELINE, *summary["notices"]],
        scenario=json.dumps(summary["scenario"], indent=2, ensure_ascii=False),
    )
    return save_page(sweep.folder, html)


def _named(table: TextTable) -> TextTable:
    """With the controllers called as the figures call them."""
    if CONTROLLER in table.heading:
        column = table.heading.index(CONTROLLER)
        table.heading[column] = "Controller"
        for row in table.rows:
            row[column] = totals.label(row[column])
    return table


def _values(row: Row, keys: Any) -> list[str]:
    return [as_text(row[key]) for key in keys]


def _cases(rows: list[Row], keys: list[str]) -> TextTable:
    table = TextTable([*keys, "Cases", *(MEASURES[measure][0] for measure in _TABLED)], [])
    for seeds in grouped(rows, keys).values():
        cells = [*_values(seeds[0], keys), str(len(seeds))]
        for measure, form in _TABLED.items() if len(table.rows) < TABLE_ROWS else ():
            least, median, most = (format(value, form) for value in spread(seeds, measure))
            cells.append(median if least == most else f"{median} ({least} to {most})")
        table.rows.append(cells)
    return table
