"""Which lines and cells of a text table are no data.

A line is skipped only if it surely holds no state and changes the meaning of none. Any doubt is a refusal.
"""

import re

NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|(?i:nan|inf|infinity))", re.ASCII)
_NO_ERROR = r"(?!N/A|[A-Z/0]+[!?]|#+[,;\t])"  # a spreadsheet's errors, such as #DIV/0!, are no comments
_COMMENT = re.compile(
    rf"^\s*(%|#{_NO_ERROR})|(?<=[\s\d,;])#{_NO_ERROR}(?![A-Z]+\s*([,;\t]|$))|(?<=\s)(%+|//)\s*(?=[^\W\d])"
)
_LOOSE_NUMBER = r"(?<![\w.])[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_RUN = re.compile(rf"{_LOOSE_NUMBER}(?:\W+?{_LOOSE_NUMBER})*")
_DATE = re.compile(r"\b(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|\d\d?:\d\d(:\d\d)?)")
_MISSING = re.compile(r"(?i)n/?a|null|none|missing|true|false|#.*|[-?]+")
_SUMMARY = re.compile(r"(?i)(sum|total|mean|average|avg|std|min|max|median|count)\W*")
_READ = 1000  # characters of a remark in which a change of meaning is looked for
_CHANGES_THE_MEANING = {
    "gives a scale factor; save the numbers themselves": [
        r"^\s*[\d.]+[eE][+-]?\d+\s*\*\s*$",
        r"(?i)\b(scal(e|ed|ing)|factor|multipl\w+|divided?|units? of|times)\b\W{0,3}(by|of|is)?\W{0,3}\d",
        r"(?i)\bin (thousands|millions|percent)",
        r"(\bx|[×*·])\s*1(0(\^|\*\*|[⁻⁰-⁹¹²³])|(\.0*)?[eE][+-]?\d)|[×*]\s*100|\bx 100",
    ],
    "shows the table in parts; save it with one state a line": [r"(?i)^\s*columns? \d+( (through|to|and) \d+)?:?\s*$"],
    "says that the rows are not the states; save a full table with one state a row": [
        r"(?i)^\W*(diagonal matrix|permutation matrix|compressed column sparse)|\btransposed\b",
        r"(?i)\b(each|one) (column is a state|state (per|a|in each) column)",
    ],
    "is Octave's text format for something other than one full matrix; save with -v7, or with -ascii": [
        r"^[#%] type: (?!(global )?(float |u?int\d+ |bool )?(matrix|scalar)\s*$)"
        r"(\w+ )*(matrix|scalar|\w*range|struct|cell|string)\s*$",
        r"^[#%] ndims: ",
    ],
}


class Doubt(Exception):
    """A line or a cell that can be neither read nor skipped. The message follows the line's number."""


def without_comment(line: str) -> tuple[str, str]:
    """The line, and its comment."""
    match = _COMMENT.search(line) if "#" in line or "%" in line or "//" in line else None
    return (line[: match.start()], line[match.start() :]) if match else (line, "")


def require_harmless(text: str) -> None:
    """For anything that is about to be skipped."""
    for meaning, patterns in _CHANGES_THE_MEANING.items():
        if any(re.search(pattern, text[:_READ]) for pattern in patterns):
            raise Doubt(f"{text.strip()[:40]!r} {meaning}")
    words = re.split(r"\s*[,;\t|]\s*|\s+(?=[^\W\d])", text.strip("#% \t\n").replace('"', ""))
    names = [match for word in words if (match := re.fullmatch(r"([^\W\d]+)[ _(\[]?(\d{1,9})[)\]]?", word))]
    order = [int(match[2]) for match in names]
    if len({match[1] for match in names}) == 1 and 2 * len(names) > len(words) and order != sorted(order):
        raise Doubt("names the columns out of order; sort them, or remove the header")


def is_title(line: str, cells: list[str], width: int) -> bool:
    """Whether a line above the data surely holds none, for a table with that many numbers in a row."""
    if any(_MISSING.fullmatch(cell) for cell in cells) and len(cells) >= width:
        return False
    numbers_alone = sum(
        bool(re.fullmatch(r"\W*\d[\d.,eEdD+-]*\W*", _DATE.sub("d", cell)) or NUMBER.fullmatch(cell)) for cell in cells
    )
    text = _DATE.sub(" date ", line)
    runs = [re.findall(_LOOSE_NUMBER, run[0]) for run in _RUN.finditer(text)]
    words, count = len(re.findall(r"[^\W\d]\w*", re.sub(_LOOSE_NUMBER, " ", text))), sum(map(len, runs))
    if not words:
        return not re.search(r"\w", text)  # a rule
    assigned = width == 1 and re.search(r"^\W*\w+\s*[=:]\W*\d\S*\s*$", text)
    starts_as_data = (
        re.match(r"\W*(\d*[.,]\d|\d+\W+\d)", text) or sum(bool(re.match(r"\W*\d", cell)) for cell in cells) >= width > 1
    )
    delimited = cells != line.split() or any(re.fullmatch(r"\W*\d*\.\d\S*", cell) for cell in cells[1:2])
    like_a_row = numbers_alone > 0 and (len(cells) == width or (delimited and numbers_alone >= width))
    too_many = count > words or max(map(len, runs), default=0) >= max(2, width - 1)
    each_assigned = (
        width > 1
        and len(re.findall(rf"[=:]\s*{_LOOSE_NUMBER}", text)) == width
        and re.search(r"[^\W\d][_\[(]?\d\W*[=:]", text)
    )
    return not (assigned or starts_as_data or like_a_row or too_many or each_assigned)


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
