"""Tables as people and spreadsheets save them: their rows as text, and their numbers."""

import contextlib
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from hedepso_jax.studies import extras
from hedepso_jax.studies.defining import spelling

Rows = dict[int, list[str]]  # by line

_AS_CSV = 'Save it as UTF-8, which Excel calls "CSV UTF-8".'
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OTHER_NAMES = {"function": "problem", "mean_error": "mean", "std_error": "std"}
_ABSENT = ("", "-", "na", "n/a", "#n/a")
_COUNTS = ("dim", "run", "seed", "nfev", "njev", "max_evals")
_FLAGS = {"true": "1", "false": "0"}
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"  # which part thousands in many countries
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"  # as in 12,345, with its mark to fill in
_SPACED = re.compile(rf"{_GROUPED.format(_SPACES)}(?:[.,]\d*)?")


class Sheet(NamedTuple):
    """Text, indexed by line. `mark` is that of decimals, or None if nothing shows it.

    Where semicolons part the fields, a point that `may_group` can stand between thousands.
    """

    table: pd.DataFrame
    place: str
    mark: str | None
    may_group: bool = False

    def is_blank(self, name: str) -> pd.Series:
        return self.table[name].str.strip().str.lower().isin(_ABSENT)

    def numbers(self, name: str, is_whole: bool = False) -> pd.Series:
        """A column, with NaN where it is blank."""
        numbers, grouped = [], re.compile(_GROUPED.format(self.mark or "."))
        for line, text in self.table[name].items():
            try:
                number = _number(text.strip().lower(), self.mark)
                if is_whole and not (number.is_integer() and number >= 0):
                    raise ValueError(text)
                if (name in _COUNTS or self.may_group) and grouped.fullmatch(text.strip()):
                    raise ValueError(text)  # a count of 100.000 is hardly meant as 100
            except ValueError:
                like = (
                    "a whole number"
                    if name in _COUNTS
                    else f"a number like 1{self.mark or '.'}5e-3"
                )
                raise ValueError(
                    f"Line {line} of {self.place} has {text!r} as its {name}. Write {like}, with "
                    "no mark between thousands."
                ) from None
            numbers.append(number)
        return pd.Series(numbers, self.table.index, int if is_whole else float)


def _number(text: str, mark: str | None) -> float:
    text = _FLAGS.get(text, "nan" if text in _ABSENT else text).replace("\N{MINUS SIGN}", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(f"[{_SPACES}]", "", text)
    if mark is None:  # 1,234 may be either
        return float(text)
    other = "," if mark == "." else "."
    if other in text and not re.fullmatch(rf"{_GROUPED.format(other)}(?:[{mark}]\d*)?", text):
        raise ValueError(text)
    return float(text.replace(other, "").replace(mark, "."))


def _decimal_mark(texts: list[str], delimiter: str) -> str | None:
    """A mark is that of decimals if it ends a number where it cannot part thousands."""

    def is_shown(mark: str) -> bool:
        decimal = re.compile(rf"[-+]?[\d.,]*[{mark}]\d+(?:[eE][-+]?\d+)?")
        grouped = re.compile(_GROUPED.format(mark))
        return any(decimal.fullmatch(text) and not grouped.fullmatch(text) for text in texts)

    # Spreadsheets turn to semicolons where the comma is taken by decimals.
    is_likely = delimiter == ";" and any("," in text for text in texts)
    return "." if is_shown(".") else "," if is_shown(",") or is_likely else None


def numbers_of(rows: list[list[str]]) -> list[list[float]]:
    """Rows of numbers alone. A comma marks decimals, unless some number shows that a point does."""
    texts = [text for row in rows for text in row]
    if any(text.lower() in _ABSENT for text in texts):
        raise ValueError("A number is missing.")
    mark = _decimal_mark(texts, ";")
    return [[_number(text, mark) for text in row] for row in rows]


def content_of(path: Path) -> bytes:
    """The file's bytes, unpacked if it is gzipped."""
    content = path.read_bytes()
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error):
        raise ValueError(f"{path} is damaged. Copy it again.") from None


def _under_header(rows: Rows, headers: Sequence[Sequence[str]], place: str) -> pd.DataFrame | None:
    """The header is the first row that names all the columns of one of `headers`."""
    rows = {line: row for line, row in rows.items() if "".join(row).strip()}
    for start in list(rows)[:10]:
        keys = [spelling.key(name) for name in rows.pop(start)]
        header = [key if _OTHER_NAMES.get(key, key) in keys else _OTHER_NAMES[key] for key in keys]
        if not any(set(needed) <= set(header) for needed in headers):
            continue
        width = max(header.index(name) for name in header if name) + 1
        for line, row in rows.items():
            if len(row) < width or "".join(row[width:]).strip():
                raise ValueError(
                    f"Line {line} of {place} has {len(row)} fields, not {width}. Mend it."
                )
        table = pd.DataFrame([row[:width] for row in rows.values()], list(rows), header[:width])
        return table.loc[:, ~table.columns.duplicated()]
    return None


def _of_text(
    text: str, path: Path, headers: Sequence[Sequence[str]], numeric: Sequence[str]
) -> Iterator[Sheet]:
    for delimiter in ",;\t|":  # csv.Sniffer gives up if a title stands above the header
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        with contextlib.suppress(csv.Error):
            table = _under_header(dict(enumerate(reader, 1)), headers, str(path))
            if table is not None:
                texts = [text.strip() for name in numeric if name in table for text in table[name]]
                mark = _decimal_mark(texts, delimiter)
                yield Sheet(table, str(path), mark, may_group=mark is None and delimiter == ";")
                return


def _of_workbook(content: bytes, path: Path, headers: Sequence[Sequence[str]]) -> Iterator[Sheet]:
    extras.require("openpyxl")
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception:  # another kind of archive fails in many ways
        raise ValueError(f"{path} is no .xlsx workbook, or is damaged. {_AS_CSV}") from None
    for page in book.worksheets:
        texts = ([str("" if value is None else value) for value in row] for row in page.values)
        place = f"the sheet {page.title!r} of {path}"
        if (table := _under_header(dict(enumerate(texts, 1)), headers, place)) is not None:
            yield Sheet(table, place, None)  # a comma can only be in a cell of text


def read(path: Path, headers: Sequence[Sequence[str]], numeric: Sequence[str]) -> list[Sheet]:
    """The tables in a file that have one of `headers`: at most one, unless it is a workbook."""
    content = content_of(path)
    if content.startswith(_OLD_EXCEL):
        raise ValueError(f"{path} is an old Excel workbook. {_AS_CSV}")
    if content.startswith(_ZIP):
        return list(_of_workbook(content, path, headers))
    return list(_of_text(spelling.decode(content, path, _AS_CSV), path, headers, numeric))
