"""Many solves, in this process or on an executor, each stored as soon as it is done."""

import os
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from itertools import product
from typing import Literal, TypeAlias

from ..energy.kinds import equation_kind
from ..errors import InputError, reason_for
from ..files.atomic import PathLike
from ..files.system_file import load_system
from ..models.catalogue import CATALOGUE, takes_size
from ..models.model import Model
from ..runtime.checks import energy_degree, integer, real_number
from ..runtime.executors import AnyExecutor, completed, executor_failure, require_executor
from ..runtime.progress import progress
from ..systems.fingerprint import fingerprint
from ..systems.system import System
from .cases import Case, Finished, Source
from .comparison import Backends, labelled_backends
from .store import Store
from .table import Table

Models: TypeAlias = Source | PathLike | Iterable[Source | PathLike] | Mapping[str, Source | PathLike]


def sweep(
    models: Models,
    sizes: int | Iterable[int] | None = None,
    degrees: int | Iterable[int] = 4,
    etas: float | Iterable[float] = 0.5,
    backends: Backends = "auto",
    *,
    kind: Literal["future", "past", "dual", "reach"] = "future",
    store: PathLike | None = None,
    executor: "AnyExecutor | None" = None,
) -> Table:
    """Solve every combination of models, sizes, degrees, values of eta and backends.

    Parameters
    ----------
    models : one or a list of, or a dict from label to
        A built-in model's name, a path for `load_system`, a `PolynomialSystem`, a `Model`, or a function from a size
        to one of the last two.
    sizes, degrees, etas, backends : one or a list of each
        Sizes apply to the models that take one.
    kind : "future", "past", "dual", or "reach" for the reach energy of the outputs
    store : folder, optional
        Each finished case is written there at once, and a later call takes up the cases whose data is the same. So a
        function is called again, to see what it builds. Failures that may not recur are not stored.
    executor : a `concurrent.futures.Executor` or a Dask `Client`, optional
        Each case then runs on one thread, so that workers do not oversubscribe their cores.

    Returns
    -------
    Table
        With one row for each case. One that fails is a row with its reason.
    """
    equation_kind(kind)
    cases = _cases(models, sizes, degrees, etas, backends, kind)
    require_executor(executor)
    kept = Store(store)
    rows = {case: row for case in cases if (row := kept.rows_for(case.labels).get(case.digest or ""))}
    waiting = {case: frozenset(kept.rows_for(case.labels)) for case in cases if case not in rows}
    with progress("sweep", len(waiting)) as advance, closing(_finished(waiting, executor)) as finished:
        for case, (digest, row) in finished:
            rows[case] = row or kept.rows_for(case.labels)[digest or ""]
            if digest and row:
                kept.add(digest, row)
            advance(1)
    return Table([rows[case] for case in cases], f"sweep of the {kind} energy at each model's x0", hidden=["kind"])


def _cases(
    models: Models,
    sizes: int | Iterable[int] | None,
    degrees: int | Iterable[int],
    etas: float | Iterable[float],
    backends: Backends,
    kind: str,
) -> list[Case]:
    """Without repeats."""
    labelled = models.items() if isinstance(models, Mapping) else [(_label(m), m) for m in _listed("models", models)]
    every_size = [None] if sizes is None else [integer("a size", size, 1) for size in _listed("sizes", sizes)]
    settings = list(
        product(
            [energy_degree(degree) for degree in _listed("degrees", degrees)],
            [real_number("an eta", eta) for eta in _listed("etas", etas)],
            labelled_backends(backends).items(),
        )
    )
    cases = {}
    for label, given in labelled:
        model = _source(given)
        sized = takes_size(model) if isinstance(model, str) else callable(model)
        identity = None if callable(model) else fingerprint(model)
        for size, (degree, eta, (name, backend)) in product(every_size if sized else [None], settings):
            labels = {"model": str(label), "size": size, "degree": degree, "eta": eta, "kind": kind, "backend": name}
            cases[*labels.values(), identity or id(model)] = Case(labels, model, identity, backend)
    return list(cases.values())


def _source(model: object) -> Source:
    if (isinstance(model, str) and model in CATALOGUE) or callable(model) or isinstance(model, Model | System):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a model must be a name, a path, a system, a Model or a function, not {model!r}")
    if not os.path.lexists(model):
        raise InputError(f"model {str(model)!r} is neither a file nor one of {', '.join(CATALOGUE)}")
    return load_system(model)  # here, as workers may not see this file system


def _listed(name: str, value: object) -> list[object]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise InputError(f"{name} is empty")
    return values


def _label(model: object) -> str:
    return str(model) if isinstance(model, str | os.PathLike) else getattr(model, "__name__", type(model).__name__)


def _finished(
    cases: dict[Case, frozenset[str]], executor: "AnyExecutor | None"
) -> Generator[tuple[Case, Finished], None, None]:
    """In the order in which they finish. Each case comes with the digests that need no solve."""
    if executor is None:
        yield from ((case, case.run(known, False)) for case, known in cases.items())
        return
    jobs = {case: (case, known, True) for case, known in cases.items()}
    with closing(completed(executor, Case.run, jobs)) as outcomes:
        for case, outcome in outcomes:
            yield case, Finished(None, case.failed(_reason(outcome))) if isinstance(outcome, Exception) else outcome


def _reason(error: Exception) -> str:
    cause = executor_failure(error)
    return f"{cause}; the same sweep with a store runs only what is missing" if cause else reason_for(error)
