"""Markdown tables, printed row by row, so that a long run shows what it has so far."""


def heading(title: str, columns: str) -> None:
    """`columns` are set apart by " | ", as they are printed."""
    print(f"\n{title}\n")
    row(columns)
    print("|---" * (columns.count(" | ") + 1) + "|", flush=True)


def row(*cells: object) -> None:
    """A float is given to three figures, or to the unit if it has more."""
    print("|", " | ".join(map(_shown, cells)), "|", flush=True)


def _shown(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
