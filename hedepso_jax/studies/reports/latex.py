"""Tables as LaTeX, which needs only booktabs and graphicx.

That rules out pylatexenc, whose commands for Cyrillic letters and many signs need further packages.
"""

import itertools
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from hedepso_jax.studies.reports.document import Document, Entry, Table, one_line

# What a portrait page holds at a size that can still be read.
_COLUMNS, _ROWS, _HEADING_WIDTH = 4, 40, 24

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_COMMANDS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After the end of a row, these would be read as its options.
    **{character: f"{{{character}}}" for character in "[]*"},
    **{
        letter: f"$\\{name}$"
        for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "≈": r"$\approx$",
    "−": "$-$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
}
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def _character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    parts = unicodedata.normalize("NFD", character)
    if (parts[0].isascii() and set(parts[1:]) <= set(_ACCENTS)) or character in "ßæÆøØłŁœŒ":
        return character
    return f"{{[}}U+{ord(character):04X}{{]}}"  # pdfLaTeX stops at a character that it cannot set


def escape(text: str) -> str:
    """Text that is no command, and that pdfLaTeX can set."""
    plain = "".join(map(_character, unicodedata.normalize("NFC", one_line(text))))
    return plain.replace("--", "-{}-").replace("--", "-{}-")


def _entry(entry: Entry, is_label: bool) -> str:
    text = escape(entry.text)
    if not is_label and text.startswith("-"):
        text = f"$-${text[1:]}"
    text = rf"\textbf{{{text}}}" if entry.is_bold else text
    mark = rf"\makebox[1em]{{{escape(entry.mark).replace('+', '$+$')}}}" if entry.mark else ""
    return " ".join(filter(None, [text, escape(entry.detail), mark]))


def _heading(text: str) -> str:
    """A long one is stacked, since it would shrink the whole table."""
    lines = textwrap.wrap(one_line(text), _HEADING_WIDTH, break_long_words=False)
    stacked = r"\\".join(map(escape, lines))
    return rf"\shortstack[r]{{{stacked}}}" if len(lines) > 1 else stacked


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _shares(items: range, most: int) -> list[list[int]]:
    """As few parts of nearly equal size as hold at most `most` each."""
    return [part.tolist() for part in np.array_split(items, math.ceil(len(items) / most))]


def _tabular(table: Table, rows: list[int], columns: list[int]) -> list[str]:
    shown = [*range(table.labels), *columns]

    def lines(entries: Iterable[Sequence[Entry]]) -> list[str]:
        return [_row(_entry(row[at], at < table.labels) for at in shown) for row in entries]

    has_footer = table.footer and rows[-1] == len(table.rows) - 1
    return [
        rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * len(columns)}}}",
        r"\toprule",
        _row(_heading(table.header[at]) for at in shown),
        r"\midrule",
        *lines(table.rows[at] for at in rows),
        *([r"\midrule", *lines(table.footer)] if has_footer else []),
        r"\bottomrule",
        r"\end{tabular}}",
    ]


def render_table(table: Table) -> str:
    """One float, or several if the table is too wide or too long for a page."""
    parts = list(
        itertools.product(
            _shares(range(len(table.rows)), _ROWS),
            _shares(range(table.labels, len(table.header)), _COLUMNS),
        )
    )
    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for number, (rows, columns) in enumerate(parts, 1):
        title = table.title + (f" (part {number} of {len(parts)})" if len(parts) > 1 else "")
        caption = escape(table.caption) if number == 1 else rf"See Table~\ref{{tab:{table.name}}}."
        lines += [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{escape(title)}. {caption}}}",
            rf"\label{{tab:{table.name}{f'-{number}' if number > 1 else ''}}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{4pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            *_tabular(table, rows, columns),
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def render(document: Document, table_paths: Iterable[str]) -> str:
    """A document that shows the notes and inputs every table."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\begin{document}",
        rf"\section*{{{escape(document.title)}}}",
        *(escape(text) + "\n" for text in (document.introduction, *document.notes)),
        *(rf"\input{{{path}}}\clearpage" for path in table_paths),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
