"""Late imports of optional packages."""

import importlib
from types import ModuleType

from ...errors import MissingExtraError


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]} ({error}); "
            f'install it, or run pip install ".[{extra}]" in a clone of lowrank_hinf'
        ) from error
