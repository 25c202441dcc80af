"""The library's errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numpy.linalg import LinAlgError


class LowrankHinfError(Exception):
    """Base of every error that this library raises."""


class InputError(LowrankHinfError, ValueError):
    """An argument or a file has the wrong shape, type or content."""


class SolveError(LowrankHinfError, LinAlgError):
    """An equation is singular, too ill-conditioned, or its iteration stalled."""


class InfeasibleError(SolveError):
    """The energy does not exist for this system and this eta."""


class TooLargeError(LowrankHinfError, MemoryError):
    """The problem does not fit in the memory at hand, or would take too long."""


class FileAccessError(LowrankHinfError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file or folder does not exist."""


class MissingExtraError(LowrankHinfError, ImportError):
    """An optional package is not installed."""


class ConformanceError(LowrankHinfError, AssertionError):
    """A backend does not keep the protocol's promises."""


class AccuracyWarning(UserWarning):
    """A result missed its tolerance or has lost digits."""


class ModelWarning(UserWarning):
    """A result stands for a model that lacks something of the one that was given."""


_muted: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def muted_warnings() -> Iterator[None]:
    """For callers that show the report's warning themselves. Unlike a warnings filter, it is safe among threads."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def message_of(error: BaseException) -> str:
    """The error's own words, or ours for one that has none."""
    if text := str(error).strip():
        return text
    if isinstance(error, MemoryError):
        return "the system refused more memory"
    return f"{type(error).__name__} was raised without a message"


def reason_for(error: BaseException) -> str:
    return f"{type(error).__name__}: {message_of(error)}"


@contextmanager
def out_of_memory(what: str, advice: str) -> Iterator[None]:
    """Turn an allocation that fails in spite of our estimates into an error with a way out."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"{what} ran out of memory ({message_of(error)}); {advice}") from None


def warn_accuracy(message: str) -> None:
    if not _muted.get():
        warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
