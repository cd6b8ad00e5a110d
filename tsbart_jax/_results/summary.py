"""An account of a fit, for a terminal or a notebook."""

import html
import textwrap
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, repr=False)
class Summary:
    """Titled tables of text, and notes. Print it, or leave it as a notebook cell's result."""

    _title: str
    _tables: list[list[list[str]]]  # each table's first row is its heading
    _notes: list[str]

    def __repr__(self) -> str:
        blocks = [self._title]
        for table in self._tables:
            rows = [[_printable(cell) for cell in row] for row in table]
            rows[1:] = [[f"  {row[0]}", *row[1:]] for row in rows[1:]]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            blocks.append(
                "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
            )
        return "\n\n".join([*blocks, *(textwrap.fill(note, 88) for note in self._notes)])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            style = 'style="text-align:left;padding:1px 12px 1px 0"'
            return "<tr>" + "".join(f"<{tag} {style}>{_escape(c)}</{tag}>" for c in cells) + "</tr>"

        tables = [
            f'<table style="margin:0 0 12px 0">{row(table[0], "th")}'
            f"{''.join(row(cells, 'td') for cells in table[1:])}</table>"
            for table in self._tables
        ]
        notes = [f"<p>{_escape(note)}</p>" for note in self._notes]
        body = "".join([f"<p><b>{_escape(self._title)}</b></p>", *tables, *notes])
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _printable(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _escape(text: str) -> str:
    return html.escape(_printable(text))


@dataclass
class Sections:
    """A summary that is being written, for the components to add to."""

    data: dict[str, str]
    settings: dict[str, str]
    run: dict[str, str]
    tables: list[list[list[str]]] = field(default_factory=list)
    effects: dict[str, np.ndarray] = field(default_factory=dict)  # (chain, draw), to be diagnosed
    notes: list[str] = field(default_factory=list)
