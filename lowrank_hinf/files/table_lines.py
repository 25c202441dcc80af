"""Which lines and cells of a text table are no data."""

import re

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf|infinity))", re.ASCII)
_NO_ERROR = r"(?!N/A|[A-Z/0]+[!?]|#+[,;\t])"  # a spreadsheet's errors, such as #DIV/0!, are no comments
_COMMENT = re.compile(
    rf"^\s*(%|#{_NO_ERROR})|(?<=[\s\d,;])#{_NO_ERROR}(?![A-Z]+\s*([,;\t]|$))|(?<=\s)(%+|//)\s*(?=[^\W\d])"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|\d\d?:\d\d")
_MISSING = re.compile(r"(?i)n/?a|null|none|missing|true|false|#.*|[-?]+")
_SUMMARY = re.compile(r"(?i)(sum|total|mean|average|avg|std|min|max|median|count)\W*")
_OCTAVE_MATRIX = re.compile(r"[#%] type: (global )?(float |u?int\d+ |bool )?(matrix|scalar)\s*")
_OF_A_DISPLAY = {  # the lines that MATLAB and Octave print above the numbers, and that change their meaning
    r"[\d.]+[eE][+-]?\d+\s*\*": "gives a scale factor; save the numbers themselves",
    r"(?i)columns? \d+( (through|to|and) \d+)?:?": "shows the table in parts; save it with one row a line",
}


class Doubt(Exception):
    """A line or a cell that can be neither read nor skipped. The message follows the line's number."""


def without_comment(line: str) -> tuple[str, str]:
    """The line, and its comment."""
    match = _COMMENT.search(line) if "#" in line or "%" in line or "//" in line else None
    return (line[: match.start()], line[match.start() :]) if match else (line, "")


def require_one_matrix(comments: list[str]) -> None:
    """Octave's text format keeps its structure in lines that look like comments. No other comment is ever read."""
    names, types, axes = ([c for c in comments if c[1:].startswith(f" {key}: ")] for key in ("name", "type", "ndims"))
    if names and types and len(types) > 1:
        raise Doubt("starts a second variable in Octave's text format; save one, or use -v7")
    if names and types and (axes or not _OCTAVE_MATRIX.fullmatch(types[0])):
        raise Doubt("is Octave's text format for something other than one full matrix; save with -v7, or with -ascii")


def is_title(cells: list[str], width: int) -> bool:
    """Whether a line above the data holds none, in a table with that many numbers in a row.

    A damaged first row must not pass for a title. So a line is data if it has the numbers of a row side by side, or the
    length of a row and half its numbers.
    """
    line = " ".join(cells).strip()
    for pattern, meaning in _OF_A_DISPLAY.items():
        if re.fullmatch(pattern, line):
            raise Doubt(f"{line[:40]!r} {meaning}")
    marks = "".join(_mark(cell) for cell in cells if cell)
    if "w" not in marks and "n" not in marks:
        return len(cells) < width or not all(map(_MISSING.fullmatch, cells))  # a rule, such as =====
    half = len(cells) == width and (2 * marks.count("n") >= width or any(map(_MISSING.fullmatch, cells)))
    whole = "n" * width in marks if width > 1 else marks.startswith("n")
    return "w" in marks and not (half or whole)


def _mark(cell: str) -> str:
    """n for what starts like a number, w for a word, and a space for punctuation."""
    if NUMBER.fullmatch(cell) or (re.match(r"[\[(+-]*[.,]?\d", cell) and not _DATE.match(cell)):
        return "n"
    return "w" if re.search(r"\w", cell) else " "


def require_in_order(header: list[str]) -> None:
    """Columns are taken by position, so names such as x3, x1, x2 must not be passed over."""
    names = [match for cell in header if (match := re.fullmatch(r"([^\W\d]+)[ _(\[]?(\d{1,9})[)\]]?", cell))]
    order = [int(match[2]) for match in names]
    if len({match[1] for match in names}) == 1 and 2 * len(names) > len(header) and order != sorted(order):
        raise Doubt("names the columns out of order; sort them, or remove the header")


def is_label(cell: str) -> bool:
    """Whether a cell beside the numbers is text, and no damaged or missing number."""
    if _SUMMARY.fullmatch(cell):
        raise Doubt(f"is marked {cell!r}, so it may be no state; remove the line, or that word")
    like_a_number = (
        NUMBER.fullmatch(cell)
        or _MISSING.fullmatch(cell)
        or re.fullmatch(r"(?i)pi|[eloi]\W?\d*[.,]\d+|\w+\(.*\d.*\)", cell)
    )
    return not cell or bool(_DATE.match(cell)) or (cell[0].isalpha() and not like_a_number)
