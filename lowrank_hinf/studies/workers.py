"""Local worker processes that are replaced when they are lost, and that end with the process that started them."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_TRIES = 3  # a job that loses that many workers is itself what kills them


class Workers(Executor):
    """One thread minds each process, so a loss costs only the job that was running there, which then runs again."""

    def __init__(self, count: int) -> None:
        self._threads, self._own, self._lock = ThreadPoolExecutor(count), threading.local(), threading.Lock()
        self._processes: list[BaseProcess] = []
        self._closed = False

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return self._threads.submit(self._call, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Jobs that are still running are abandoned."""
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._threads.shutdown()
        for process in self._processes:
            process.join()

    def _call(self, function: Callable[..., T], args: tuple[object, ...], kwargs: dict[str, object]) -> T:
        for _ in range(_TRIES):
            pipe = getattr(self._own, "pipe", None) or self._start()
            try:
                pipe.send((function, args, kwargs))
                succeeded, result = pipe.recv()
            except (EOFError, OSError):
                pipe.close()
                self._own.pipe = None
                continue
            if not succeeded:
                raise result
            return result
        raise BrokenExecutor(f"it was running on each of {_TRIES} workers when that died")

    def _start(self) -> Connection:
        context = multiprocessing.get_context("spawn")
        with self._lock:
            if self._closed:
                raise BrokenExecutor("the workers have been shut down")
            self._own.pipe, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
            self._processes.append(process)
        theirs.close()
        return self._own.pipe


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent acts on it
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        while True:
            function, args, kwargs = pipe.recv()
            try:
                outcome = True, function(*args, **kwargs)
            except Exception as error:
                outcome = False, error
            pipe.send(outcome)
    except (EOFError, OSError):
        return


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
