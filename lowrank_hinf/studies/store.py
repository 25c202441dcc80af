"""The folder in which a sweep keeps each finished case, as a JSON file named by the digest of what was solved.

An energy that is to be kept lies beside it, in an energy file of the same name.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from ..files.atomic import PathLike, make_folder, write_text
from ..solver.energy.function import Energy
from .table import Record

RESULTS = (
    "n", "energy", "energies", "error", "feedback_error", "rank", "nbytes", "seconds", "shared", "status", "reason"
)  # fmt: skip
_LATER_RESULTS = {"energies", "shared"}  # a store from before version 0.5 lacks them
_FORMAT = 1


class Store:
    """With `keep`, a case that was solved counts as stored only if its energy is."""

    def __init__(self, folder: PathLike | None, keep: bool = False) -> None:
        self._folder = None if folder is None else make_folder(folder)
        self._by_labels: dict[str, dict[str, Record]] = defaultdict(dict)
        for path in self._folder.glob("*.json") if self._folder else ():
            row = _stored(path)
            if row and (not keep or row["status"] == "failed" or path.with_suffix(".h5").exists()):
                labels = {key: value for key, value in row.items() if key not in RESULTS}
                self._by_labels[_text(labels)][path.stem] = {key: row[key] for key in RESULTS}

    def results_for(self, labels: Record) -> dict[str, Record]:
        """By digest, those that a case with these labels may have."""
        return self._by_labels[_text(labels)]

    def energy_path(self, digest: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{digest}.h5"

    def add(self, digest: str, row: Record, parameters: Mapping[str, object], energy: Energy | None) -> None:
        """The `parameters` are written for a reader. What tells cases apart is the digest."""
        if self._folder is None:
            return
        if energy is not None:
            energy.save(self.energy_path(digest))
        content: dict[str, object] = {"format": _FORMAT, "row": row}
        if parameters:
            content["parameters"] = {name: str(value) for name, value in parameters.items()}
        write_text(self._folder / f"{digest}.json", json.dumps(content))


def _text(labels: Record) -> str:
    return json.dumps(labels, sort_keys=True)


def _stored(path: Path) -> Record | None:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        row = dict(content["row"])
        if content["format"] != _FORMAT or not set(RESULTS) - _LATER_RESULTS <= set(row):
            return None
    except (OSError, ValueError, KeyError, TypeError):
        return None  # damaged, so the case runs again
    return {"energies": None if row["energy"] is None else [row["energy"]], "shared": None} | row
