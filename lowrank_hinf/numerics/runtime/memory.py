"""How much memory is at hand, and refusal before allocating more."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ...errors import TooLargeError

USABLE = 0.8  # of the memory at hand, for a choice that we make ourselves: the estimates are not exact
_UNCHECKED = 2**25  # asking the system costs more than an allocation this small


def available() -> int:
    """Bytes that this process can still use: the least of the machine's, its container's and its own limit."""
    return max(0, min([psutil.virtual_memory().available, *_cgroup_headroom(), *_rlimit_headroom()]))


def require(nbytes: float, what: str, advice: str = "") -> None:
    """Raise `TooLargeError` unless `nbytes` more bytes fit."""
    if nbytes > _UNCHECKED and nbytes > (free := available()):
        message = f"{what} needs {format_bytes(nbytes)} of memory, and {format_bytes(free)} is available"
        raise TooLargeError(f"{message}; {advice}" if advice else message)


def format_bytes(nbytes: float) -> str:
    size = float(min(nbytes, 1e300))
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _cgroup_headroom(top: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    try:
        memberships = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers:
            root, names = top, ("memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            root = top / "memory"
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
        else:
            continue
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):  # the limit of any enclosing group binds too
            yield from _group_headroom(root / folder, *names)


def _group_headroom(folder: Path, limit: str, usage: str, prefix: str) -> Iterator[int]:
    try:
        headroom = int((folder / limit).read_text()) - int((folder / usage).read_text())
    except (OSError, ValueError):  # no such group, or a limit of "max"
        return
    with suppress(OSError, ValueError):  # the kernel gives up the page cache, however recently it was used
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        headroom += sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    yield headroom


def _rlimit_headroom() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
