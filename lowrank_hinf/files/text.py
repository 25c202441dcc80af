"""Records as CSV and JSON text."""

import csv
import io
import math
from collections.abc import Mapping, Sequence


def csv_text(records: Sequence[Mapping[str, object]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerows([map(_inert, records[0])] if records else [])
    writer.writerows([_inert(value) for value in record.values()] for record in records)
    return out.getvalue()


def json_ready(value: object) -> object:
    """Plain Python values that strict JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _inert(value: object) -> object:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    value = json_ready(value) if hasattr(value, "tolist") and not isinstance(value, float) else value
    if not isinstance(value, str | int | float | None):
        value = str(value)
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value
