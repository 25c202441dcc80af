"""Which Matrix Market files make up one model, and which matrix each of them is.

The file of A, or of K for a structure, gives the pattern of the names: A.mtx, name.A, name_A.mtx or A_100.mtx.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, MissingFileError
from .matrix_market import is_matrix_market, matrix_variable
from .variables import Variable

_PACKED = r"(\.gz|\.bz2|\.xz)?$"
_MATRIX = r"[FGHN]_\d\d?|[^._-]+"


class _Pattern(NamedTuple):
    """What stands before and after the name of the matrix."""

    before: str
    after: str

    def matrix_of(self, path: Path) -> str | None:
        before, after = (re.sub(r"\\?[._-]", "[._-]", re.escape(part)) for part in self)
        match = re.fullmatch(f"{before}({_MATRIX}){after}", _stem(path))
        return match[1].replace("_", "") if match else None


def read_set(path: Path) -> dict[str, Variable]:
    """The model that `path` names: a folder, one file of a set, or the common start of their names."""
    folder = path if path.is_dir() else path.parent
    found = [entry for entry in sorted(folder.iterdir()) if entry.is_file()] if folder.is_dir() else []
    found = [f for f in found if not f.name.startswith(".") and (_named_as_matrix(f) or is_matrix_market(f))]
    models = _models(found)
    if not path.is_dir():
        own = [pattern for pattern in models if pattern.matrix_of(path)] if path.exists() else []
        pattern = own[0] if own else _last_word(path)[0] if path.exists() else _Pattern(_as_prefix(path.name), "")
        found = [entry for entry in found if pattern.matrix_of(entry)]
    elif len(models) > 1:
        picks = " or ".join(str(entry) for entry in models.values())
        raise InputError(f"{path} holds several models; name one by any of its files, as {picks}")
    elif models:
        (pattern,) = models
        named = read_listed([entry for entry in found if pattern.matrix_of(entry)])
        return named | _strays([entry for entry in found if not pattern.matrix_of(entry)], named, pattern)
    if not found:
        raise MissingFileError(f"{path} holds no Matrix Market files" if path.is_dir() else f"{path} does not exist")
    return read_listed(found)


def _strays(paths: list[Path], own: dict[str, Variable], pattern: _Pattern) -> dict[str, Variable]:
    """The other files in a model's folder. One gives the matrix that its name ends in, unless it names another model.

    The rest keep their whole names, so that they earn a warning if they could belong to the model, and can be mapped.
    """
    words, found = [_last_word(path)[1] for path in paths], {}
    size = max(variable.shape[0] for variable in own.values())
    for path, word in zip(paths, words, strict=True):
        free, unnamed = word not in own and words.count(word) == 1, not _last_word(path)[0].before
        try:
            variable = matrix_variable(path)
        except InputError:
            if free and unnamed:
                raise
            continue
        used = free and (unnamed or (not pattern.before and any(length % size == 0 for length in variable.shape)))
        found[word if used else path.name] = variable
    return found


def read_listed(paths: list[Path]) -> dict[str, Variable]:
    models = _models(paths)
    sources: dict[str, Path] = {}
    for path in paths:
        name = next(filter(None, (pattern.matrix_of(path) for pattern in models)), None) or _last_word(path)[1]
        if name in sources:
            raise InputError(
                f"{sources[name]} and {path} both give the matrix {name}; pass a list with only one of them"
            )
        sources[name] = path
    return {name: matrix_variable(path) for name, path in sources.items()}


def _models(paths: list[Path]) -> dict[_Pattern, Path]:
    """By pattern, the file that gives it. A name that ends in the matrix's letter is the likeliest reading."""
    for after in ("", r"[._-].+"):
        for letter in "AK":
            matches = {path: re.fullmatch(rf"(.*[._-]|){letter}({after})", _stem(path), re.I) for path in paths}
            if models := {_Pattern(re.sub("[.-]$", "_", m[1]), m[2]): path for path, m in matches.items() if m}:
                return models
    return {}


def _last_word(path: Path) -> tuple[_Pattern, str]:
    match = re.fullmatch(rf"(.*?[._-]|)??({_MATRIX})", _stem(path))
    return (_Pattern(match[1] or "", ""), match[2].replace("_", "")) if match else (_Pattern("", ""), _stem(path))


def _as_prefix(start: str) -> str:
    """The common start of some names, with the separator that follows it."""
    return start if start.endswith(("_", "-", ".")) else start + "_"


def _stem(path: Path) -> str:
    return re.sub(r"(\.mtx|\.mm)?" + _PACKED, "", path.name, count=1, flags=re.I)


def _named_as_matrix(path: Path) -> bool:
    """Whether the name alone says so, in which case a damaged file is an error and is not passed over."""
    return bool(re.search(r"((?i:\.mtx)|\.([ABDEJK]|[FGH]\d+))" + _PACKED, path.name))
