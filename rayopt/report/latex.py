"""A table as LaTeX that needs no package, cut into pieces that fit an article's page."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from rayopt.results.summary.text import TextTable

_LINE = 80  # digits of \footnotesize in the 345 points of a standard article's line
_GAP = 2  # of those digits, between two columns
_LETTERS_PER_DIGIT = 1.1  # text is narrower than figures
_HEADING = 12  # characters, past which a heading takes more lines than its cells need
_PAGE = 44  # rows of \footnotesize that fit a page, above a caption
_HEAD_ROWS = 4  # taken by a piece's headings, its rules and the space after it
_SPECIAL = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "–": "--",
    "−": "$-$",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{chr(ord("₀") + digit): f"$_{digit}$" for digit in range(10)},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # those that have a command; pdfLaTeX reads none


def _character(character: str) -> str:
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"
    return _SPECIAL.get(character, character if character.isprintable() else "?")


def _text(text: str) -> str:
    return "".join(map(_character, " ".join(text.split()))).replace("$$", "${}$")


def _with_powers(text: str) -> str:
    """Escape text of our own, and write 1.2e-05 as a power of ten."""

    def power(match: re.Match[str]) -> str:
        factor = "" if match[1] == "1" else rf"{match[1]}\times"
        return f"${factor}10^{{{int(match[2])}}}$"

    return re.sub(r"\b(\d(?:\.\d+)?)e([-+]\d+)\b", power, _text(text))


class _Column(NamedTuple):
    """A column whose figures line up, each with its spread or its marks to the right."""

    heading: list[str]  # its lines
    figures: list[str]
    remarks: list[str]
    width: int  # with the gap before it

    @classmethod
    def of(cls, heading: str, cells: list[str]) -> "_Column":
        parts = [re.split(r" (?=[(\[!])", cell, maxsplit=1) for cell in cells]
        figures, remarks = [part[0] for part in parts], ["".join(part[1:]) for part in parts]
        width = max(map(len, figures)) + max(map(len, remarks))
        lines = textwrap.wrap(heading, max(width, _HEADING), break_long_words=False) or [""]
        return cls(lines, figures, remarks, max(width, *map(len, lines)) + _GAP)

    @property
    def has_remarks(self) -> bool:
        return any(self.remarks)

    def head(self) -> str:
        lines = r"\\".join(map(_text, self.heading))
        if len(self.heading) > 1:
            lines = rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{lines}\end{{tabular}}"
        return rf"\multicolumn{{2}}{{c}}{{{lines}}}" if self.has_remarks else lines

    def cell(self, row: int) -> str:
        figure = _with_powers(self.figures[row])
        return f"{figure} & {_text(self.remarks[row])}" if self.has_remarks else figure


def _blocks(columns: list[_Column], room: float) -> list[list[_Column]]:
    """Share out the columns, in order, among blocks that fit in `room`."""
    blocks: list[list[_Column]] = [[]]
    for column in columns:
        if blocks[-1] and sum(each.width for each in [*blocks[-1], column]) > room:
            blocks.append([])
        blocks[-1].append(column)
    return blocks


def _tabular(table: TextTable, block: list[_Column], rows: range) -> list[str]:
    kinds = ["r@{ }l" if column.has_remarks else "r" for column in block]
    span = 1 + len(block) + sum(column.has_remarks for column in block)
    head = " & ".join([_text(table.header[0]), *(column.head() for column in block)])
    lines = [rf"\begin{{tabular}}{{l{''.join(kinds)}}}", r"\hline", head + r" \\", r"\hline"]
    begun = [start for start in table.groups if start <= rows.start]
    groups = table.groups | ({rows.start: table.groups[max(begun)]} if begun else {})
    for row in rows:
        if row in groups:
            lines.append(rf"\multicolumn{{{span}}}{{l}}{{\textit{{{_text(groups[row])}}}}} \\")
        cells = [_text(table.rows[row][0]), *(column.cell(row) for column in block)]
        lines.append(" & ".join(cells) + r" \\")
    return [*lines, r"\hline", r"\end{tabular}\par\medskip"]


def _pages_of_rows(table: TextTable) -> Iterator[tuple[range, int]]:
    """Cut the rows into runs that fit a page. Each comes with its height, headings included."""
    start, height = 0, _HEAD_ROWS
    for row in range(len(table.rows)):
        needed = 1 + (row in table.groups)
        if height + needed > _PAGE:
            yield range(start, row), height
            start, height = row, _HEAD_ROWS
        height += needed
    yield range(start, len(table.rows)), height


def latex(table: TextTable) -> str:
    r"""Write a table as one float with its caption, or as several if it is large, for \input."""
    names, *others = zip(table.header, *table.rows, strict=True)
    columns = [_Column.of(heading, cells) for heading, *cells in others]
    blocks = _blocks(columns, _LINE - _GAP - max(map(len, names)) / _LETTERS_PER_DIGIT)
    floats: list[list[str]] = []
    left = 0
    for rows, height in _pages_of_rows(table):
        for block in blocks:
            if height > left:
                floats.append([])
                left = _PAGE
            floats[-1] += _tabular(table, block, rows)
            left -= height
    lines = []
    for k, pieces in enumerate(floats):
        caption = "The table before, continued." if k else _with_powers(table.caption)
        lines += [r"\begin{table}[htbp]", rf"\caption{{{caption}}}", r"\medskip"]
        lines += [r"\centering\footnotesize\setlength{\tabcolsep}{4pt}", *pieces, r"\end{table}"]
    return "\n".join(lines) + "\n"
