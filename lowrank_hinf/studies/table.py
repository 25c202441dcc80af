"""A table of results that prints well and exports to CSV, JSON and pandas."""

import html
import json
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any, overload

from ..files.atomic import write_text
from ..files.text import csv_text, json_ready
from ..numerics.runtime.memory import format_bytes

Record = dict[str, Any]


class Table(Sequence[Record]):
    """A sequence of records with the same keys. ``pandas.DataFrame(table.records)`` takes them."""

    def __init__(self, records: list[Record], title: str, hidden: Sequence[str] = ()) -> None:
        self.records, self._title, self._hidden = records, title, hidden

    def __len__(self) -> int:
        return len(self.records)

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...
    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        return self.records[index]

    def __iter__(self) -> Iterator[Record]:
        return iter(self.records)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """The table as CSV, also written to `path` if given. Text that a spreadsheet would run gets a leading quote."""
        return _written(csv_text(self.records), path)

    def to_json(self, path: str | PathLike[str] | None = None) -> str:
        """The records as a JSON list, also written to `path` if given. Missing and infinite figures become null."""
        return _written(json.dumps(json_ready(self.records), indent=1) + "\n", path)

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """The header and rows to show, and the reasons, which are too long for a column."""
        keys = [key for key in (self.records[0] if self.records else ()) if key not in ("reason", *self._hidden)]
        keys = [key for key in keys if any(record[key] is not None for record in self.records)]
        reasons = list(dict.fromkeys(record["reason"] for record in self.records if record.get("reason")))
        rows = [[key.removesuffix("_error") for key in keys]]
        for record in self.records:
            rows.append([_shown(key, record[key]) for key in keys])
            if record.get("reason"):
                rows[-1][keys.index("status")] += f" [{reasons.index(record['reason']) + 1}]"
        return rows, [f"[{number}] {reason}" for number, reason in enumerate(reasons, 1)]

    def __repr__(self) -> str:
        rows, notes = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.rjust(width) if j else cell.ljust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        ]
        return "\n".join([self._title, *lines, *notes])

    def _repr_html_(self) -> str:
        rows, notes = self._cells()
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(self), rows, strict=True)
        )
        footer = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f"<table><caption>{html.escape(self._title)}</caption>{body}</table>{footer}"


def _written(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def _shown(key: str, value: Any) -> str:
    if value is None:
        return "-"
    if key == "nbytes":
        return format_bytes(value)
    if key.endswith(("error", "residual")) and isinstance(value, float):
        return f"{value:.1e}"
    if isinstance(value, float):
        return f"{value:.9e}" if key == "energy" else f"{value:.3g}"
    return str(value)
