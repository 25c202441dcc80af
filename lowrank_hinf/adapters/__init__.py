"""Adapters to other packages, each imported on first use: `adapters.pymor`, `adapters.control`, `adapters.opinf`."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name not in ("control", "opinf", "pymor"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)
