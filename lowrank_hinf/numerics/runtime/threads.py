"""Threads for kernels that release the GIL. They live for one call, so a forked child inherits none."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from itertools import repeat
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
LEAST_SHARE = 4  # columns for a thread: fewer do not fill a vector register
THREADED_WORK = 2**22  # multiplications; less work takes no longer than starting a thread


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_blas(counts: Iterable[int]) -> None:
    for library, count in zip(_blas().lib_controllers, counts, strict=False):
        library.set_num_threads(count)
        # Recent threadpoolctl reserves OpenBLAS for the thread that set it, but another one may have to restore it.
        getattr(library, "clear_controlling_thread", lambda: None)()


class _BlasLimit:
    """BLAS thread counts are global, so overlapping calls share one limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.original: list[int] = []
        self.threads = 1

    def reset_in_child(self) -> None:
        self.lock = threading.Lock()
        if self.holders:
            self.holders = 0
            _set_blas(self.original)


_IMPORTED_BY, _FORKED_WITHOUT_EXEC = os.getpid(), 0x40  # the second is a flag of a process on Linux
_KEPT_BYTES = 30 * 2**20
_limit = _BlasLimit()
_may_thread: ContextVar[bool] = ContextVar("may_thread", default=True)
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.reset_in_child)


def is_forked() -> bool:
    """Whether this process is a copy of another. It may have been made before this package was imported."""
    if os.getpid() != _IMPORTED_BY or (
        multiprocessing.parent_process() and multiprocessing.get_start_method() == "fork"
    ):
        return True
    try:
        return bool(int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except OSError:
        return False


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that it had: ours to use instead."""
    with _limit.lock:
        if not _limit.holders:
            _limit.original = [library.num_threads for library in _blas().lib_controllers]
            setting = os.environ.get("NUMBA_NUM_THREADS", "")
            _limit.threads = max(1, min(cores(), *_limit.original, int(setting) if setting.isdigit() else cores()))
            _set_blas(repeat(1))
        _limit.holders += 1
    try:
        yield _limit.threads
    finally:
        with _limit.lock:
            if _limit.holders == 1:
                _set_blas(_limit.original)
            _limit.holders = max(0, _limit.holders - 1)


@contextmanager
def own_threads() -> Iterator[tuple[ThreadPoolExecutor, int]]:
    """Take BLAS's threads for our own use. Yields the helpers, and the number of threads with the caller's.

    The helpers live until the outermost such block ends: a new thread can wait a millisecond for a core.
    """
    if (helpers := _helpers.get()) is not None:
        yield helpers
        return
    # glibc returns freed memory to the system, and faults it in again, unless it has seen a block this large freed.
    np.empty(_KEPT_BYTES, np.uint8)
    # Some libraries keep their count of threads for each calling thread.
    with serial_blas() as count, ThreadPoolExecutor(max(1, count - 1), "", _set_blas, (repeat(1),)) as pool:
        token = _helpers.set((pool, count))
        try:
            yield pool, count
        finally:
            _helpers.reset(token)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and our kernels on the calling thread, for a worker that shares its machine."""
    token = _may_thread.set(False)
    try:
        with serial_blas():
            yield
    finally:
        _may_thread.reset(token)


def thread_count() -> int:
    """How many threads a library that starts its own may use here."""
    with serial_blas() as count:
        return count if _may_thread.get() else 1


def blas_for(n: int, small: int = 20_000) -> AbstractContextManager[object]:
    """On small matrices the thread pools of NumPy's and SciPy's BLAS cost more in waiting than they gain."""
    return serial_blas() if n < small else nullcontext()


class _Cancelled(Exception):
    """Unwinds a worker after another one failed or the user interrupted."""


class Team:
    """Runs jobs in order of their start, and lets a job wait for the progress of an earlier one."""

    def __init__(self, threaded: bool = True) -> None:
        self._threaded = threaded and _may_thread.get()
        self._changed = threading.Condition()
        self._failure: BaseException | None = None

    def wait_until(self, ready: Callable[[], bool]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._failure is not None or ready())
        if self._failure is not None:
            raise _Cancelled

    def announce(self) -> None:
        """Wake the jobs in `wait_until`, after a change that they may be waiting for."""
        with self._changed:
            self._changed.notify_all()

    def run(self, work: Callable[[T], None], jobs: Sequence[T]) -> None:
        if not self._threaded or len(jobs) < 2:
            for job in jobs:
                work(job)
            return
        queue = iter(range(len(jobs)))

        def drain() -> None:
            token = _may_thread.set(False)  # every core has its thread already
            try:
                while self._failure is None:
                    with self._changed:
                        position = next(queue, None)
                    if position is None:
                        return
                    work(jobs[position])
            except BaseException as error:
                self._fail(error)
            finally:
                _may_thread.reset(token)

        with own_threads() as (pool, count):
            helpers: list[Future[None]] = []
            try:
                with suppress(RuntimeError):  # no thread can be started, so the caller does all the work
                    helpers.extend(pool.submit(drain) for _ in range(min(count, len(jobs)) - 1))
                drain()  # the calling thread works too, and sees Ctrl-C between kernels
                wait([helper for helper in helpers if not helper.cancel()])
            except BaseException as error:
                self._fail(error)
                wait([helper for helper in helpers if not helper.cancel()])
        if self._failure is not None:
            raise self._failure

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            self._failure = self._failure or error
            self._changed.notify_all()


def map_in_order(
    compute: Callable[[T], R], commit: Callable[[R], object], jobs: Sequence[T], threaded: bool = True
) -> None:
    """Compute in parallel and commit one at a time in the jobs' order, so that sums round the same in every run."""
    team = Team(threaded)
    committed = 0

    def work(position: int) -> None:
        nonlocal committed
        result = compute(jobs[position])
        team.wait_until(lambda: committed == position)
        commit(result)
        committed += 1
        team.announce()

    team.run(work, range(len(jobs)))


def across_columns(work: Callable[[int, int], None], columns: int, work_each: float) -> None:
    """Call work(start, stop) on ranges of columns, one for each thread. No column's result depends on the split."""
    if columns < 2 * LEAST_SHARE or columns * work_each < THREADED_WORK or not _may_thread.get():
        return work(0, columns)
    with own_threads() as (_, threads):
        parts = min(threads, columns // LEAST_SHARE)
        Team().run(lambda j: work(columns * j // parts, columns * (j + 1) // parts), range(parts))
