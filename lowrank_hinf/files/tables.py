"""Tables of numbers in text, as people and spreadsheets save them.

`numpy.loadtxt` reads a plain one. Otherwise every way of reading the text is tried, and if exactly one gives a table
of an acceptable shape, that is the table.
"""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError
from ..numerics.runtime.checks import Array
from ..numerics.runtime.memory import require
from .table_lines import NUMBER, Doubt, is_label, is_title, require_in_order, require_one_matrix, without_comment

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | {"\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}
)
_SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}
_PLAIN_BYTES, _PARSED_BYTES = 8, 60  # of memory for each byte of the file, at worst: by NumPy's parser, and by ours
_LISTED = 8  # numbers of lines in a note
_LONGEST_HEAD = 200  # lines above a plain table


class Columns(NamedTuple):
    """The numbers, the `names` that a header gives their columns, and the numeric `labels` of an unnamed index.

    If `numbered`, the first row may be no data, but the numbers of the columns or the size of the rest.
    """

    values: Array
    names: list[str] | None = None
    labels: Array | None = None
    numbered: bool = False


Shaped: TypeAlias = Callable[[Columns], Array]


class Table(NamedTuple):
    """`skipped` says what was left out, for the user."""

    values: Array
    skipped: list[str]


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]


class _Misread(Exception):
    """One way of reading failed, after it had understood `score` numbers."""

    def __init__(self, score: float, message: str) -> None:
        super().__init__(message)
        self.score = score


def read_table(path: Path, shaped: Shaped) -> Table:
    """`shaped` turns a table into the result, or raises `InputError` if its shape is of no use."""
    what, size = f"reading the text in {path}", path.stat().st_size
    require(_PLAIN_BYTES * size, what, "save it as .npy")
    try:
        if (table := _plain(path, shaped)) is None:
            require(_PARSED_BYTES * size, what, "save it as .npy, or as plain UTF-8 with decimal points")
            table = _parsed(_decode(path.read_bytes(), path).translate(_TYPOGRAPHY).splitlines(), shaped)
    except _Misread as failure:
        raise InputError(f"{path}: {failure}") from None
    return table


def _plain(path: Path, shaped: Shaped) -> Table | None:
    """None unless all below some titles is numbers with one separator, and has no other reading."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            head = [file.readline()]
            while head[-1] and len(head) < _LONGEST_HEAD and not re.match(r"\s*[+-]?\.?\d", head[-1]):
                head.append(file.readline())
        first = head.pop()
        separator = next((mark for mark in ";," if mark in first), None)
        if (
            not first
            or (first.count(",") == 1 and "." not in first)
            or any(re.match(r"\W?[,;\t]", line) for line in head)
        ):
            return None
        values = np.loadtxt(path, delimiter=separator, skiprows=len(head), comments=None, ndmin=2, encoding="utf-8-sig")
        lines, skipped = _uncommented([line.translate(_TYPOGRAPHY) for line in head])
        titles = [_Line(number, text, _cells(text, separator or " ")) for number, text in lines]
        if not (np.isfinite(values).all() and all(_is_title(title, values.shape[1]) for title in titles)):
            return None
        if _counts(values) or _has_row_numbers(values, titles):
            return None
        names = _names(titles, slice(0, values.shape[1]), values.shape[1])
        return Table(shaped(Columns(values, names)), skipped + _skipped_titles(titles))
    except ValueError:  # which includes a wrong encoding and a wrong shape
        return None


def _parsed(text: list[str], shaped: Shaped) -> Table:
    lines, comments = _uncommented(text)
    readings: dict[str, Table] = {}
    failures = []
    for separator, label in _SEPARATORS.items():
        if separator != " " and not any(separator in line for _, line in lines):
            continue
        rows = [_Line(number, line, cells) for number, line in lines if (cells := _cells(line, separator))]
        for decimal in ".," if any("," in cell for row in rows for cell in row.cells) else ".":
            try:
                table = _read(rows, decimal, separator, shaped)
            except _Misread as failure:
                failures.append(failure)
            else:
                if not any(np.array_equal(table.values, other.values) for other in readings.values()):
                    readings[f"separated by {label}" if decimal == "." else "with decimal commas"] = table
    if len(readings) > 1:
        raise _Misread(0, f"it is ambiguous, and reads as numbers {' and '.join(readings)}; use decimal points")
    if not readings:
        raise max(failures, key=lambda failure: failure.score)
    table = next(iter(readings.values()))
    return Table(table.values, comments + table.skipped)


def _decode(data: bytes, path: Path) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # the dashes are those of Windows; any other letter can only be in a title
        text = "\0" if encoding else data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is neither text nor a binary format that is known; save it as .npy or as plain CSV")
    return text


def _uncommented(text: list[str]) -> tuple[list[tuple[int, str]], list[str]]:
    """The lines that have more than a comment, by their numbers, and the notes on the comments."""
    split = [(number, *without_comment(line)) for number, line in enumerate(text, 1)]
    comments = [(number, comment) for number, _, comment in split if comment]
    with _doubting(comments[-1][0] if comments else 0):
        require_one_matrix([comment for _, comment in comments])
    numbers = ", ".join(str(number) for number, _ in comments[:_LISTED]) + (", …" if len(comments) > _LISTED else "")
    notes = [f"the comment{'s on lines' if len(comments) > 1 else ' on line'} {numbers}"] if comments else []
    return [(number, line) for number, line, _ in split if line.strip()], notes


@contextmanager
def _doubting(number: int) -> Iterator[None]:
    try:
        yield
    except Doubt as doubt:
        raise _Misread(np.inf, f"line {number} {doubt}") from None


def _is_title(line: _Line, width: int) -> bool:
    with _doubting(line.number):
        return is_title(line.cells, width)


def _skipped_titles(titles: list[_Line]) -> list[str]:
    return [f"line {title.number} ({title.text.strip()[:30]!r})" for title in titles]


def _names(titles: list[_Line], columns: slice, cell_count: int) -> list[str] | None:
    """Those of these columns, if the last title has a cell for each, and so is a header."""
    if not titles or not columns.stop <= len(titles[-1].cells) <= cell_count + 1:
        return None
    if titles[-1].cells[0] and any(map(NUMBER.fullmatch, titles[-1].cells)):
        return None
    with _doubting(titles[-1].number):
        require_in_order(titles[-1].cells[columns])
    return titles[-1].cells[columns]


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


def _read(rows: list[_Line], decimal: str, separator: str, shaped: Shaped) -> Table:
    def is_number(cell: str) -> bool:
        return bool(NUMBER.fullmatch(cell if decimal == "." else "" if "." in cell else cell.replace(",", ".")))

    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise _Misread(0, "it holds no numbers")
    last = next(row for row in reversed(rows) if any(map(is_number, row.cells)))
    columns = [j for j, cell in enumerate(last.cells) if is_number(cell)]
    titles, rows, indexed = _below_titles(rows, len(columns), len(last.cells))
    start = 1 if indexed else columns[0]
    stop = max(start + 1, columns[-1] + 1) if separator != " " else len(last.cells)
    values, index = _numbers(rows, start, stop, is_number, indexed, separator), None
    names = _names(titles, slice(start, stop), max(len(row.cells) for row in rows))
    if indexed and all(is_number(row.cells[0]) for row in rows):
        index = np.array([_number(row.cells[0]) for row in rows])
    elif not indexed and start == 0 and _has_row_numbers(values, titles):
        start, values, names = 1, values[:, 1:], _names(titles, slice(0, stop - 1), stop)
    whole = [[bool(re.fullmatch(r"\d+", cell)) for cell in row.cells[start:stop]] for row in rows]
    # A title of any length would pass for the header of one column, and any word of it for a name among spaces.
    headed = names is not None and (separator != " " and len(names) > 1 or titles[-1].text.split() == names)
    headed = headed and any(character.isalpha() for character in titles[-1].text)
    numbered = not headed and _counts(values) and all(whole[0]) and (stop - start > 2 or not np.any(whole[1:]))
    try:
        result = shaped(Columns(values, names, index, numbered))
    except InputError as error:
        raise _Misread(values.size + 0.5, str(error)) from None
    labelled = any(any(row.cells[:start]) or any(row.cells[stop:]) for row in rows) and result.size <= values.size
    return Table(result, _skipped_titles(titles) + (["the labels and notes beside the numbers"] if labelled else []))


def _below_titles(rows: list[_Line], width: int, cell_count: int) -> tuple[list[_Line], list[_Line], bool]:
    """The titles, the data, and whether an empty corner marks the first column as an index, as pandas writes one."""
    for position, row in enumerate(rows[:-1]):
        cornered = len(row.cells) >= cell_count > 1 and not row.cells[0]
        numbered = row.cells[1:] == [str(j) for j in range(len(row.cells) - 1)] and rows[position + 1].cells[0]
        if cornered and (numbered or _is_title(row._replace(cells=row.cells[1:]), len(row.cells) - 1)):
            return rows[: position + 1], rows[position + 1 :], bool(rows[-1].cells[0])
        if not _is_title(row, width) or (min(len(row.cells), cell_count) > width and _has_number(row, rows[-1])):
            return rows[:position], rows[position:], False
    return rows[:-1], rows[-1:], False


def _has_number(row: _Line, like: _Line) -> bool:
    """Where the other has one, which tells a labelled row from a header. A remark may follow it."""
    return any(
        all(NUMBER.fullmatch(cell.partition(" ")[0].rstrip(";").replace(",", ".")) for cell in pair)
        for pair in zip(row.cells, like.cells, strict=False)
    )


def _number(cell: str) -> float:
    return float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))


def _numbers(
    rows: list[_Line], start: int, stop: int, is_number: Callable[[str], bool], indexed: bool, separator: str
) -> Array:
    """The columns from `start` to `stop`. The others must hold text."""
    values: list[float] = []
    # A wrong separator finds one number in nearly any row, behind a label that still holds the right one.
    stronger = set("".join(_SEPARATORS).partition(separator)[0] if stop - start == 1 else "")
    for number, _, cells in rows:
        for cell in cells[start:stop]:
            if not is_number(cell):
                raise _Misread(
                    len(values), f"line {number}: " + (f"{cell[:40]!r} is not a number" if cell else "a cell is empty")
                )
            values.append(_number(cell))
            if not np.isfinite(values[-1]):
                raise _Misread(np.inf, f"line {number}: {cell!r} is NaN or infinite")
        beside = cells[:start] + cells[stop:]
        with _doubting(number) if beside else nullcontext():
            text = all(is_label(cell) or (indexed and not j) for j, cell in enumerate(beside))
        text = text and stronger.isdisjoint("".join(cells[:start]))
        if len(cells) < stop or not text or (separator == " " and len(cells) > stop):
            raise _ragged(rows, is_number, len(values))
    commas = [cell for row in rows for cell in row.cells[start:stop] if "," in cell]
    if commas and separator != ";" and all(_GROUPED.fullmatch(cell) for cell in commas):
        raise _Misread(
            len(values), f"the comma in {commas[0]!r} is ambiguous, decimal or thousands; use decimal points"
        )
    return np.reshape(values, (len(rows), stop - start))


def _ragged(rows: list[_Line], is_number: Callable[[str], bool], score: int) -> _Misread:
    counts = [sum(map(is_number, row.cells)) for row in rows]
    for row, count in zip(rows, counts, strict=True):
        odd = next((cell for cell in row.cells if cell and not is_number(cell)), None)
        if odd and count < max(counts):
            return _Misread(score, f"line {row.number}: {odd[:40]!r} is not a number")
        if count != counts[0]:
            return _Misread(score, f"line {row.number} has {count} numbers, but line {rows[0].number} has {counts[0]}")
    return _Misread(
        score, f"from line {rows[0].number} on, some cells are neither numbers nor plain labels; remove them"
    )


def _counts(values: Array) -> bool:
    """Whether the first row numbers the columns as pandas does, or gives the size of the rest."""
    rows, width = values.shape
    return rows > 1 and values[0].tolist() in (list(range(width)), [rows - 1, width])


def _has_row_numbers(values: Array, titles: list[_Line]) -> bool:
    """Whether the first column counts the rows, and the header has no name for it, as R writes a table."""
    named = len(titles[-1].cells) if titles else -1
    quoted = bool(titles) and titles[-1].text.lstrip().startswith('"')
    return quoted and named == values.shape[1] - 1 and np.array_equal(values[:, 0], np.arange(1, len(values) + 1))
