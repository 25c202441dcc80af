"""Independent jobs on a `concurrent.futures` executor or a Dask client."""

from collections.abc import Callable, Generator, Hashable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from ..errors import InputError, message_of

if TYPE_CHECKING:
    from distributed import Client

K = TypeVar("K", bound=Hashable)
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
