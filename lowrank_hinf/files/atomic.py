"""Writes that replace a file whole or not at all, and reads whose failures are the library's errors."""

import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ..errors import FileAccessError, InputError, LowrankHinfError, MissingFileError, TooLargeError, message_of

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"path must be the name of a file, not {path!r}")
    return Path(path).expanduser()


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a parser raise into an error that names the file."""
    try:
        yield
    except LowrankHinfError:
        raise
    except FileNotFoundError:
        raise MissingFileError(f"{path} does not exist") from None
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise FileAccessError(f"cannot read {path}: {error.strerror}") from None
    except MemoryError:
        raise TooLargeError(f"{path} declares more data than memory can hold") from None
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not {what}: {message_of(error)}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a new file beside `path`, which takes its place once it is complete and on disk."""
    with _beside(path) as (target, temporary):
        with open(temporary, "r+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode("utf-8"))


def write_texts(texts: Mapping[Path, str]) -> None:
    """Files that belong together. None takes the place of an earlier one before all are on disk."""
    with ExitStack() as stack:
        for path, text in texts.items():
            file = stack.enter_context(replacing(path))
            file.write(text.encode("utf-8"))
            file.flush()
            os.fsync(file.fileno())


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Find out before a long computation whether its result can be written."""
    with _beside(path) as (target, _):
        if target.exists() and not overwrite:
            raise FileAccessError(f"{path} exists; pass --force to replace it")


def make_folder(path: PathLike) -> Path:
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileAccessError(f"cannot use {folder} as a folder: {error.strerror}") from None
    check_writable(folder / "probe", overwrite=True)
    return folder


@contextmanager
def _beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """The target, and an empty file of our own beside it. What killed writers left there is cleared."""
    target = Path(os.path.realpath(as_path(path)))  # a link keeps pointing at the new content
    start = f".{target.name[:60]}."
    try:
        if target.exists() and not target.is_file():
            raise FileAccessError(f"cannot write {path}: it is a folder or a device, not a regular file")
        for left in target.parent.glob(f"{glob.escape(start)}{'[0-9a-f]' * 8}.part"):
            with suppress(OSError), _locked(left, os.O_RDONLY) as abandoned:
                if abandoned:
                    left.unlink()
        while True:  # another writer may clear ours before it is locked
            temporary = target.parent / f"{start}{secrets.token_hex(4)}.part"
            with _locked(temporary, os.O_CREAT | os.O_EXCL | os.O_RDWR) as mine:
                try:
                    if mine is not False and temporary.exists():
                        yield target, temporary
                        return
                finally:
                    with suppress(OSError):
                        temporary.unlink()
    except LowrankHinfError:
        raise
    except OSError as error:
        raise FileAccessError(
            f"cannot write {path}: {error.strerror or error}; any earlier file is unchanged"
        ) from None


@contextmanager
def _locked(path: Path, flags: int) -> Iterator[bool | None]:
    """Whether we hold the file's lock, which ends with its holder's process. None where the file system has none."""
    if sys.platform == "win32":  # there an open file cannot be removed, or renamed
        os.close(os.open(path, flags))
        yield True
        return
    import fcntl

    descriptor, held = os.open(path, flags | os.O_NONBLOCK, 0o666), None
    try:
        with suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                held = True
            except BlockingIOError:
                held = False
        yield held
    finally:
        os.close(descriptor)
