"""Tables of numbers in text, as people and spreadsheets save them.

Every way of reading the text is tried. If exactly one gives a table of an acceptable shape, that is the table.
"""

import codecs
import csv
import re
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..runtime.checks import Array

_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf|infinity))", re.ASCII)
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))")  # but not a spreadsheet's error, such as #DIV/0!
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})
_SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}

Line = tuple[int, list[str]]


class _Misread(Exception):
    """One way of reading failed, after it had understood `score` numbers."""

    def __init__(self, score: float, message: str) -> None:
        super().__init__(message)
        self.score = score


def read_table(data: bytes, name: str, shaped: Callable[[Array], Array]) -> Array:
    """`shaped` turns a table into the result, or raises `InputError` if its shape is of no use."""
    lines = [(number, line) for number, line in enumerate(_decode(data, name).translate(_TYPOGRAPHY).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip() and not _COMMENT.match(line)]
    readings: dict[str, Array] = {}
    failures = []
    for separator, label in _SEPARATORS.items():
        if separator != " " and not any(separator in line for _, line in lines):
            continue
        rows = [(number, cells) for number, line in lines if (cells := _cells(line, separator))]
        for decimal in ".," if any("," in cell for _, cells in rows for cell in cells) else ".":
            try:
                table = _numbers(rows, decimal, separator)
                result = shaped(table)
            except _Misread as failure:
                failures.append(failure)
            except InputError as error:
                failures.append(_Misread(table.size + 0.5, str(error)))
            else:
                if not any(np.array_equal(result, other) for other in readings.values()):
                    readings[f"separated by {label}" if decimal == "." else "with decimal commas"] = result
    if len(readings) > 1:
        raise InputError(f"{name} is ambiguous: it reads as numbers {' and '.join(readings)}; use decimal points")
    if not readings:
        raise InputError(f"{name}: {max(failures, key=lambda failure: failure.score)}")
    return next(iter(readings.values()))


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{name} is neither a known binary format nor valid {encoding} text") from None
        return data.decode("latin-1").replace("\x85", " ")  # a legacy code page can only affect titles


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(rows: list[Line], decimal: str, separator: str) -> Array:
    def is_number(cell: str) -> bool:
        return bool(_NUMBER.fullmatch(cell if decimal == "." else "" if "." in cell else cell.replace(",", ".")))

    rows = _without_labels(rows, is_number)
    width = len(rows[0][1])
    values: list[float] = []
    for number, cells in rows:
        for cell in cells:
            if not is_number(cell):
                problem = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
                raise _Misread(len(values), f"line {number}: {problem}")
            values.append(float(cell.replace(",", ".").replace("d", "e").replace("D", "e")))
            if not np.isfinite(values[-1]):
                raise _Misread(np.inf, f"line {number}: {cell!r} is NaN or infinite")
        if len(cells) != width:
            raise _Misread(len(values), f"line {number} has {len(cells)} numbers, but line {rows[0][0]} has {width}")
    commas = [cell for _, cells in rows for cell in cells if "," in cell]
    if commas and separator != ";" and all(_GROUPED.fullmatch(cell) for cell in commas):
        raise _Misread(
            len(values), f"the comma in {commas[0]!r} is ambiguous, decimal or thousands; use decimal points"
        )
    if len(rows) > 1 and width > 2 and rows[0][1] == [str(j) for j in range(width)]:
        raise _Misread(np.inf, f"line {rows[0][0]} is ambiguous, column numbers or a state; remove it, or write 0.0")
    return np.reshape(values, (len(rows), width))


def _without_labels(rows: list[Line], is_number: Callable[[str], bool]) -> list[Line]:
    """Drop titles and headers above the data, and a column of row labels under an empty corner."""
    if not any(is_number(cell) for _, cells in rows for cell in cells):
        raise _Misread(0, "it holds no numbers")
    width = len(rows[-1][1])
    for position, (number, cells) in enumerate(rows[:-1]):
        _require_in_order(number, cells)
        cornered = len(cells) == width > 1 and not cells[0]
        if cornered and (cells[1:] == [str(j) for j in range(width - 1)] or not any(map(is_number, cells))):
            return [(number, below[1:] or [""]) for number, below in rows[position + 1 :]]
        # A damaged first row must not pass for a header: a line counts as data if it is as much number as word.
        words = sum(not re.match(r"[+-]?[.,]?\d", cell) and not is_number(cell) for cell in cells if cell)
        missing = any(re.fullmatch(r"(?i)n/?a|null|none|#.*|[-?]+", cell) for cell in cells)
        if not words or (len(cells) == width and (missing or 2 * words <= width)):
            rows = rows[position:]
            break
    else:
        rows = rows[-1:]
    margin = min(next((j for j, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    return [(number, cells[margin:]) for number, cells in rows]


def _require_in_order(number: int, cells: list[str]) -> None:
    """Columns are read by position, so a header such as x3, x1, x2 must not be passed over."""
    names = [match for cell in cells if (match := re.fullmatch(r"([^\W\d]+)[ _(\[]?(\d{1,9})[)\]]?", cell))]
    order = [int(match[2]) for match in names]
    if len(names) == len(cells) and len({match[1] for match in names}) == 1 and order != sorted(order):
        raise _Misread(np.inf, f"line {number} names the columns out of order; sort them, or remove the header")
