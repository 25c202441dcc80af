"""Independent jobs on a `concurrent.futures` executor or a Dask client."""

from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from contextlib import closing
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from ...errors import InputError, SolveError, message_of
from .progress import progress
from .threads import one_thread

if TYPE_CHECKING:
    from distributed import Client

K = TypeVar("K", bound=Hashable)
J = TypeVar("J")
R = TypeVar("R")
AnyExecutor: TypeAlias = "Executor | Client"


def require_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}")


def completed(
    executor: AnyExecutor, function: Callable[..., R], jobs: Mapping[K, tuple[object, ...]]
) -> Generator[tuple[K, R | Exception], None, None]:
    """The outcome for each job's arguments, in the order in which they finish. Closing it cancels the others."""
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    futures: dict[Future[R], K] = {}
    try:
        for key, arguments in jobs.items():
            try:
                futures[pool.submit(function, *arguments)] = key
            except Exception as error:
                yield key, error
        for future in as_completed(futures):
            outcome: R | Exception
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


def executor_failure(error: Exception) -> str | None:
    """What went wrong, if it was the executor that failed, and not the job."""
    if isinstance(error, CancelledError):
        return "the executor cancelled the case, as it does when its scheduler is lost or it is shut down"
    if isinstance(error, BrokenExecutor):
        return f"a worker was lost, perhaps for want of memory ({message_of(error)})"
    return None


def gathered(executor: "AnyExecutor | None", function: Callable[[J], R], jobs: Sequence[J], label: str) -> list[R]:
    """The result of each job, in this process or on one thread of a worker. It raises what any of them raises."""
    found: dict[int, R] = {}
    with progress(label, len(jobs)) as advance:
        if executor is None:
            outcomes: Generator[tuple[int, R | Exception], None, None] = (
                (k, function(job)) for k, job in enumerate(jobs)
            )
        else:
            outcomes = completed(executor, _alone, {k: (function, job) for k, job in enumerate(jobs)})
        with closing(outcomes):
            for k, outcome in outcomes:
                if isinstance(outcome, Exception):
                    cause = executor_failure(outcome)
                    raise SolveError(f"{cause}; try again, with fewer workers or none") if cause else outcome
                found[k] = outcome
                advance(1)
    return [found[k] for k in range(len(jobs))]


def _alone(function: Callable[[J], R], job: J) -> R:
    with one_thread():
        return function(job)
