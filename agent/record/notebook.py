"""How a folder of results shows itself in a notebook's cell."""

from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any


def notebook_html(folder: Path, summary: Mapping[str, Any]) -> str:
    """Its report, in a frame that keeps the two pages' styles apart, or else its totals."""
    try:
        page = (folder / "report.html").read_text("utf-8")
    except OSError:
        rows = "".join(
            f"<tr><th>{escape(key)}<td>{escape(_text(value))}"
            for key, value in summary.items()
            if isinstance(value, str | int | float)
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
    return (
        '<iframe sandbox="allow-scripts allow-downloads" title="Report" width="100%" height="720"'
        f' style="border: 0" srcdoc="{escape(page)}"></iframe>'
    )


def _text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
