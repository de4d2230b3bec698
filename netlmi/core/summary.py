"""The summary of a result, which the command, `repr`, a notebook and the report all display."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Self, override

_LINE_WIDTH = 88


@dataclass(frozen=True)
class Fields:
    """Labelled values, one on each line."""

    rows: Sequence[tuple[str, object]]

    def __bool__(self) -> bool:
        return bool(self.rows)

    def to_text(self) -> str:
        """Align the values in one column."""
        width = max(len(label) for label, _ in self.rows)
        return "\n".join(f"{label:<{width}}  {value}".rstrip() for label, value in self.rows)

    def to_html(self) -> str:
        """Render a table whose row headers are the labels."""
        rows = "".join(
            f"<tr>{_render_cells('th', [label], 'left')}{_render_cells('td', [value], 'left')}</tr>"
            for label, value in self.rows
        )
        return f'<table class="fields">{rows}</table>'


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header. The first column is aligned left, and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __bool__(self) -> bool:
        return bool(self.rows)

    def to_text(self) -> str:
        """Align the columns, and underline the header."""
        rows = [[str(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:], strict=True)])
            for row in rows
        ]
        lines.insert(1, "─" * len(lines[0]))
        return "\n".join(line.rstrip() for line in lines)

    def to_html(self) -> str:
        """Render a table with a header row."""
        header, *body = [
            f"<tr>{_render_cells(tag, row[:1], 'left')}{_render_cells(tag, row[1:], 'right')}</tr>"
            for tag, row in [("th", self.header), *(("td", row) for row in self.rows)]
        ]
        return f"<table><thead>{header}</thead><tbody>{''.join(body)}</tbody></table>"


@dataclass(frozen=True)
class Paragraph:
    """Text that is wrapped to the line width."""

    text: str

    def __bool__(self) -> bool:
        return bool(self.text)

    def to_text(self) -> str:
        """Wrap the text."""
        return _wrap_text(self.text)

    def to_html(self) -> str:
        """Render a paragraph."""
        return f"<p>{escape(self.text)}</p>"


@dataclass(frozen=True)
class BulletList:
    """A list of sentences under a title."""

    title: str
    items: Sequence[str]

    def __bool__(self) -> bool:
        return bool(self.items)

    def to_text(self) -> str:
        """Wrap each item after a dash."""
        return "\n".join([_wrap_text(self.title), *(_wrap_text(item, "- ") for item in self.items)])

    def to_html(self) -> str:
        """Render the title and an unordered list."""
        items = "".join(f"<li>{escape(item)}</li>" for item in self.items)
        return f"<p>{escape(self.title)}</p><ul>{items}</ul>"


type Block = Fields | Table | Paragraph | BulletList


class Summary(str):
    """The text of a result's summary. A notebook displays the same blocks as HTML."""

    blocks: tuple[Block, ...]

    def __new__(cls, blocks: Iterable[Block]) -> Self:
        """Join the non-empty `blocks` with blank lines."""
        nonempty_blocks = tuple(filter(None, blocks))
        summary = super().__new__(cls, "\n\n".join(block.to_text() for block in nonempty_blocks))
        summary.blocks = nonempty_blocks
        return summary

    @override
    def __getnewargs__(self) -> tuple[Any]:
        return (self.blocks,)

    @override
    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "\n".join(block.to_html() for block in self.blocks)


class SummaryMixin(ABC):
    """Displays a result as its summary. A dataclass that inherits it must set `repr=False`."""

    @abstractmethod
    def _iter_summary_blocks(self) -> Iterable[Block]:
        """Yield the blocks of the summary in display order."""

    def summary(self) -> Summary:
        """Summarise the result, as its command does.

        Returns
        -------
        str
            Plain text, which a notebook displays as HTML.
        """
        return Summary(self._iter_summary_blocks())

    @override
    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _wrap_text(text: str, bullet: str = "") -> str:
    """Wrap `text` at spaces only, so that a path or an option can be copied."""
    return textwrap.fill(
        text,
        _LINE_WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _render_cells(tag: str, cells: Iterable[object], alignment: str) -> str:
    return "".join(
        f'<{tag} style="text-align: {alignment}">{escape(str(cell))}</{tag}>' for cell in cells
    )
