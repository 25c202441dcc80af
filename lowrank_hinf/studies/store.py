"""The folder in which a sweep keeps each finished case, as a JSON file named by the digest of what was solved."""

import json
from collections import defaultdict
from pathlib import Path

from ..files.atomic import PathLike, make_folder, write_text
from .table import Record

RESULTS = ("n", "energy", "error", "feedback_error", "rank", "nbytes", "seconds", "status", "reason")
_FORMAT = 1


class Store:
    def __init__(self, folder: PathLike | None) -> None:
        self._folder = None if folder is None else make_folder(folder)
        self._by_labels: dict[str, dict[str, Record]] = defaultdict(dict)
        for path in self._folder.glob("*.json") if self._folder else ():
            if row := _stored(path):
                self._by_labels[_text({key: v for key, v in row.items() if key not in RESULTS})][path.stem] = row

    def rows_for(self, labels: Record) -> dict[str, Record]:
        """By digest, those that a case with these labels may be."""
        return self._by_labels[_text(labels)]

    def add(self, digest: str, row: Record) -> None:
        if self._folder:
            write_text(self._folder / f"{digest}.json", json.dumps({"format": _FORMAT, "row": row}))


def _text(labels: Record) -> str:
    return json.dumps(labels, sort_keys=True)


def _stored(path: Path) -> Record | None:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        return dict(content["row"]) if content["format"] == _FORMAT and set(RESULTS) <= set(content["row"]) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None  # damaged, so the case runs again
