"""Many solves, in this process or on an executor, each stored as soon as it is done."""

import concurrent.futures
import json
import os
from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..backends.protocol import Backend
from ..energy.kinds import equation_kind, solve_kind, value_at_state
from ..errors import InputError, LowrankHinfError, muted_warnings, reason_for
from ..files.atomic import make_folder, write_text
from ..files.system_file import load_system
from ..hjb.equation import Equation
from ..models.catalogue import CATALOGUE, build_model, takes_size
from ..models.model import Model
from ..runtime.checks import energy_degree, integer, real_number
from ..runtime.progress import progress
from ..runtime.threads import one_thread
from ..systems.fingerprint import fingerprint
from ..systems.system import PolynomialSystem
from .comparison import labelled_backends
from .table import Record, Table

_FORMAT = 1
_RESULTS = ("n", "energy", "error", "feedback_error", "rank", "nbytes", "seconds", "status", "reason")


@dataclass(frozen=True, eq=False)
class _Case:
    labels: Record
    model: Any
    backend: Backend

    def row(self, **results: Any) -> Record:
        return {**self.labels, **dict.fromkeys(_RESULTS), **results}


def sweep(
    models: Any,
    sizes: Any = None,
    degrees: Any = 4,
    etas: Any = 0.5,
    backends: Any = "auto",
    *,
    kind: str = "future",
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Table:
    """Solve every combination, and return a table with one row each. A case that fails is a row with its reason.

    Parameters
    ----------
    models : one or a list of, or a dict from label to
        A built-in model's name, a path for `load_system`, a `PolynomialSystem`, a `Model`, or a function from a size
        to one of the last two.
    sizes, degrees, etas, backends : one or a list of each
        Sizes apply to the models that take one.
    kind : "future", "past", "dual", or "reach" for the reach energy of the outputs
    store : folder, optional
        Each finished case is written there at once, and a later call takes up the cases that it finds. Failures that
        may not recur, such as a lost worker or too little memory, are not stored.
    executor : a `concurrent.futures.Executor` or a Dask `Client`, optional
        Each case then runs on one thread, so that workers do not oversubscribe their cores.
    """
    equation_kind(kind)
    cases = _cases(models, sizes, degrees, etas, backends, kind)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}")
    folder = None if store is None else make_folder(store)
    rows = {key: row for key in cases if folder and (row := _stored(folder / f"{key}.json"))}
    waiting = {key: case for key, case in cases.items() if key not in rows}
    with progress("sweep", len(waiting)) as advance, closing(_finished(waiting, executor)) as finished:
        for key, row, lasting in finished:
            rows[key] = row
            if folder and lasting:
                write_text(folder / f"{key}.json", json.dumps({"format": _FORMAT, "row": row}))
            advance(1)
    return Table([rows[key] for key in cases], f"sweep of the {kind} energy at each model's x0", hidden=["kind"])


def _cases(models: Any, sizes: Any, degrees: Any, etas: Any, backends: Any, kind: str) -> dict[str, _Case]:
    labelled = models.items() if isinstance(models, Mapping) else [(_label(m), m) for m in _listed("models", models)]
    sizes = [None] if sizes is None else [integer("a size", size, 1) for size in _listed("sizes", sizes)]
    degrees = [energy_degree(degree) for degree in _listed("degrees", degrees)]
    etas = [real_number("an eta", eta) for eta in _listed("etas", etas)]
    solvers = [(name, backend, fingerprint(backend)) for name, backend in labelled_backends(backends).items()]
    cases = {}
    for label, model in labelled:
        built_in = isinstance(model, str) and model in CATALOGUE
        if isinstance(model, str | os.PathLike) and not built_in:
            if not os.path.lexists(model):
                raise InputError(f"model {str(model)!r} is neither a file nor one of {', '.join(CATALOGUE)}")
            model = load_system(model)  # here, as workers may not see this file system
        elif not (built_in or callable(model) or isinstance(model, Model | PolynomialSystem)):
            raise InputError(f"a model must be a name, a path, a system, a Model or a function, not {model!r}")
        sized, identity = takes_size(model) if built_in else callable(model), fingerprint(model)
        for size, degree, eta, (name, backend, options) in product(sizes if sized else [None], degrees, etas, solvers):
            labels = {"model": str(label), "size": size, "degree": degree, "eta": eta, "kind": kind, "backend": name}
            cases[fingerprint([labels, identity, options])] = _Case(labels, model, backend)
    return cases


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    if not values:
        raise InputError(f"{name} is empty")
    return values


def _label(model: Any) -> str:
    return str(model) if isinstance(model, str | os.PathLike) else getattr(model, "__name__", type(model).__name__)


def _stored(path: Path) -> Record | None:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        return content["row"] if content["format"] == _FORMAT and set(_RESULTS) <= set(content["row"]) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None  # absent or damaged, so the case runs again


def _finished(cases: dict[str, _Case], executor: Any) -> Any:
    """A generator of (key, row, whether to store it), in the order in which the cases finish."""
    if executor is None:
        yield from ((key, *_run_case(case, False)) for key, case in cases.items())
        return
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    futures: dict[concurrent.futures.Future[Any], str] = {}
    try:
        for key, case in cases.items():
            try:
                futures[pool.submit(_run_case, case, True)] = key
            except Exception as error:
                yield key, case.row(status="failed", reason=reason_for(error)), False
        for future in concurrent.futures.as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = cases[futures[future]].row(status="failed", reason=reason_for(error)), False
            yield futures[future], *outcome
    finally:
        for future in futures:
            future.cancel()


def _run_case(case: _Case, shared: bool) -> tuple[Record, bool]:
    labels, model = case.labels, case.model
    try:
        with one_thread() if shared else nullcontext(), muted_warnings():
            if isinstance(model, str):
                model = build_model(model, labels["size"])
            elif callable(model):
                model = model() if labels["size"] is None else model(labels["size"])
            system = model.system if isinstance(model, Model) else model
            equation = Equation.checked(system, equation_kind(labels["kind"]), labels["eta"], None)
            energy = solve_kind(labels["kind"], equation, labels["degree"], case.backend)
            value = value_at_state(energy, model.x0) if isinstance(model, Model) else None
    except Exception as error:
        lasting = isinstance(error, LowrankHinfError) and not isinstance(error, MemoryError | OSError)
        return case.row(status="failed", reason=reason_for(error)), lasting
    report = energy.report
    row = case.row(
        n=system.n,
        energy=value,
        error=max(report.errors.values()),
        feedback_error=max(report.feedback_errors.values(), default=None),
        rank=report.rank,
        nbytes=report.nbytes,
        seconds=report.seconds,
        status="ok" if report.converged else "inaccurate",
        reason=report.warning,
    )
    return row, True
