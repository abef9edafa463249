"""Pieces of HTML for notebooks. They set no colour of their own, so they suit light and dark themes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

_RULE = "1px solid rgba(128,128,128,.45)"


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[bool] | None = None) -> str:
    """A table of text, which is escaped here. `numeric` columns are aligned right."""
    sides = ["right" if flag else "left" for flag in numeric or [False] * len(headers)]

    def line(tag: str, cells: Sequence[str], extra: str = "") -> str:
        parts = (
            f'<{tag} style="text-align:{side};padding:.2em .7em;{extra}">{escape(str(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    head = line("th", headers, f"border-bottom:{_RULE}")
    body = "".join(line("td", row) for row in rows)
    style = "border-collapse:collapse;font-variant-numeric:tabular-nums;color:inherit"
    return f'<table style="{style}"><thead>{head}</thead><tbody>{body}</tbody></table>'


def panel(title: str, body: str, notes: Iterable[str] = ()) -> str:
    """A titled block. The title and notes are text; the body is HTML."""
    foot = "".join(f'<div style="opacity:.75;font-size:.9em;margin-top:.3em">{escape(note)}</div>' for note in notes)
    return f'<div><div style="font-weight:600;margin-bottom:.3em">{escape(title)}</div>{body}{foot}</div>'
