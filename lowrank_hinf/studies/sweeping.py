"""Many solves, in this process or on an executor, each stored as soon as it is done."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, reason_for
from ..files.atomic import PathLike
from ..files.system_file import load_system
from ..models.catalogue import CATALOGUE, takes_size
from ..models.model import Model
from ..numerics.runtime.checks import MatrixLike, energy_degree, integer, real_array, real_number
from ..numerics.runtime.executors import AnyExecutor, completed, executor_failure, require_executor
from ..numerics.runtime.progress import progress
from ..plants.systems.fingerprint import fingerprint
from ..plants.systems.system import System
from ..plants.systems.terms import TermLike
from ..solver.energy.function import Energy
from ..solver.energy.kinds import equation_kind
from .cases import Finished, Group, Setting, Source, Study, failed
from .comparison import Backends, labelled_backends
from .store import RESULTS, Store
from .sweep_table import Sweep
from .table import Record

Models: TypeAlias = Source | PathLike | Iterable[Source | PathLike] | Mapping[str, Source | PathLike]
Weight: TypeAlias = MatrixLike | Callable[[System], MatrixLike] | None
Terms: TypeAlias = Mapping[int, TermLike] | Callable[[System], Mapping[int, TermLike]] | None
Case: TypeAlias = tuple[Group, Setting]

_DEFAULT_ETA = 0.5
_LABELS = "model", "size", "degree", "eta", "kind", "backend"


def sweep(
    models: Models,
    sizes: int | Iterable[int] | None = None,
    degrees: int | Iterable[int] = 4,
    etas: float | Iterable[float] = _DEFAULT_ETA,
    backends: Backends = "auto",
    *,
    kind: Literal["future", "past", "dual", "reach", "regulator"] = "future",
    store: PathLike | None = None,
    executor: "AnyExecutor | None" = None,
    parameters: Mapping[str, object] | None = None,
    states: ArrayLike | Callable[[System], ArrayLike] | None = None,
    keep: bool = False,
    Q: Weight = None,
    R: Weight = None,
    N: Weight = None,
    q: Terms = None,
    r: Terms = None,
) -> Sweep:
    """Solve every combination of models, sizes, parameters, degrees, values of eta and backends.

    Cases on one system and backend share their work: the highest degree serves the lower ones, and the space of a large
    model serves every eta. Each has its own measured error.

    Parameters
    ----------
    models : one or a list of, or a dict from label to
        A built-in model's name, a path for `load_system`, a system, a `Model`, or a function that builds one of the
        last two. That gets the size, if `sizes` is given, and then the parameters as keywords.
    sizes, degrees, etas, backends : one or a list of each
        Sizes apply to the models that take one. A regulator has no eta.
    kind : "future", "past", "dual", "regulator", or "reach" for the reach energy of the outputs
    store : folder, optional
        Each finished case is written there, and a later call takes up the cases whose data is the same. So a
        function is called again, to see what it builds. Failures that may not recur are not stored.
    executor : a `concurrent.futures.Executor` or a Dask `Client`, optional
        Cases that share work go to one worker, and run there on one thread.
    parameters : dict from a name to a list of values, optional
        Each is a column of the table.
    states : array, or a function of the system, optional
        The states of interest of a backend that has none. A row's `energy` is that at the first, and `energies` has
        all. By default they are at the model's x0.
    keep : bool
        Whether `table.energy(row)` is to give the results. A store then holds them too.
    Q, R, N, q, r : as for `regulator`, or functions of the system
        With any of them the kind is "regulator".

    Returns
    -------
    Table
        With one row for each case, `plot` and `energy`. A case that fails is a row with its reason.

    Examples
    --------
    >>> table = lh.sweep("burgers", 16, [2, 4], parameters={"viscosity": [0.05, 0.1]})
    >>> [(row["viscosity"], row["degree"]) for row in table]
    [(0.05, 2), (0.05, 4), (0.1, 2), (0.1, 4)]
    """
    weights = {name: weight for name, weight in zip("QRNqr", (Q, R, N, q, r), strict=True) if weight is not None}
    study = _study(kind, states, weights, keep)
    combinations = _combinations(parameters)
    cases = _cases(models, sizes, combinations, _settings(degrees, etas, study), backends, study)
    require_executor(executor)
    results, kept = _results(cases, Store(store, study.keep), executor)
    records = [_record(group, setting, results[group, setting]) for group, setting in cases]
    where = "each model's x0" if states is None else "the first state"
    settings = ["size", *combinations[0], "degree", "eta", "backend", "model"]
    energies = [kept.get(case) for case in cases] if keep else None
    return Sweep(records, f"sweep of the {study.kind} energy at {where}", settings, energies)


def _results(
    cases: list[Case], store: Store, executor: "AnyExecutor | None"
) -> tuple[dict[Case, Record], dict[Case, Energy | Path | None]]:
    """Those of each case, and its energy or the file of that."""
    results: dict[Case, Record] = {}
    kept: dict[Case, Energy | Path | None] = {}

    def take_stored(case: Case, digest: str) -> None:
        results[case] = store.results_for(case[0].labels(case[1]))[digest]
        kept[case] = None if results[case]["status"] == "failed" else store.energy_path(digest)

    waiting: dict[Group, list[Setting]] = {}
    known: dict[Group, set[str]] = {}
    for group, setting in cases:
        stored = store.results_for(group.labels(setting))
        if stored and (digest := group.digest(setting)) in stored:
            take_stored((group, setting), digest)
        else:
            waiting.setdefault(group, []).append(setting)
            known.setdefault(group, set()).update(stored)
    outcomes = _finished(waiting, known, executor)
    with progress("sweep", len(cases) - len(results)) as advance, closing(outcomes):
        for (group, setting), (digest, found, energy) in outcomes:
            if found is None:
                take_stored((group, setting), digest or "")
            else:
                results[group, setting] = found
                kept[group, setting] = energy
                if digest:
                    store.add(digest, group.labels(setting) | found, group.parameters, energy)
            advance(1)
    return results, kept


def _record(group: Group, setting: Setting, results: Record) -> Record:
    return {"model": None, "size": None, **group.parameters, **group.labels(setting), **results}


def _study(kind: str, states: object, weights: dict[str, object], keep: bool) -> Study:
    if weights and kind not in ("future", "regulator"):
        raise InputError(f"{', '.join(weights)} belong to a regulator, and not to the kind {kind!r}")
    if weights or kind == "regulator":
        kind = "regulator"
    else:
        equation_kind(kind)
    return Study(
        kind, states if states is None or callable(states) else real_array("states", states), weights, bool(keep)
    )


def _settings(degrees: int | Iterable[int], etas: float | Iterable[float], study: Study) -> list[Setting]:
    every_eta = [real_number("an eta", eta) for eta in _listed("etas", etas)]
    if study.kind == "regulator":
        if every_eta not in ([_DEFAULT_ETA], [1.0]):
            raise InputError("a regulator has no eta; leave etas out")
        every_eta = [1.0]
    every_degree = [energy_degree(degree) for degree in _listed("degrees", degrees)]
    return list(dict.fromkeys(Setting(*pair) for pair in product(every_degree, every_eta)))


def _combinations(parameters: Mapping[str, object] | None) -> list[dict[str, object]]:
    """Without repeats."""
    if not isinstance(parameters, Mapping | None):
        raise InputError(f'parameters must be a dict such as {{"viscosity": [0.01, 0.02]}}, not {parameters!r}')
    choices = {}
    for name, given in (parameters or {}).items():
        if not isinstance(name, str) or name in (*_LABELS, *RESULTS):
            raise InputError(
                f"a parameter cannot have the name {name!r}, which must be text and no column of the table"
            )
        values = [value.item() if isinstance(value, np.generic) else value for value in _listed(name, given)]
        choices[name] = list({fingerprint(value): value for value in values}.values())
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def _cases(
    models: Models,
    sizes: int | Iterable[int] | None,
    combinations: list[dict[str, object]],
    settings: list[Setting],
    backends: Backends,
    study: Study,
) -> list[Case]:
    """In the order of the table, and without repeats."""
    labelled = models.items() if isinstance(models, Mapping) else [(_label(m), m) for m in _listed("models", models)]
    every_size = [None] if sizes is None else [integer("a size", size, 1) for size in _listed("sizes", sizes)]
    chosen = labelled_backends(backends)
    cases: dict[tuple[object, ...], list[Case]] = {}
    for label, given in labelled:
        model = _source(given)
        if combinations[0] and not (callable(model) or isinstance(model, str)):
            raise InputError(
                f"parameters need a function that builds the model, or a built-in one, and {label} is neither"
            )
        is_sized = takes_size(model) if isinstance(model, str) else callable(model)
        identity = None if callable(model) else fingerprint(model)
        for size, parameters in product(every_size if is_sized else [None], combinations):
            groups = [
                Group(str(label), size, parameters, name, model, identity, each, study) for name, each in chosen.items()
            ]
            key = str(label), identity or id(model), size, id(parameters)
            cases[key] = [(group, setting) for setting in settings for group in groups]
    return [case for some in cases.values() for case in some]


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
    waiting: dict[Group, list[Setting]], known: dict[Group, set[str]], executor: "AnyExecutor | None"
) -> Generator[tuple[Case, Finished], None, None]:
    """In the order in which they finish. The `known` digests need no solve.

    If a group loses its worker, each of its cases is tried again alone, so that only the one at fault fails.
    """
    if executor is None:
        for group, settings in waiting.items():
            yield from (((group, setting), finished) for setting, finished in group.run(settings, known[group]))
        return
    jobs = [(group, tuple(settings)) for group, settings in waiting.items()]
    while jobs:
        arguments = {(group, settings): (group, list(settings), known[group]) for group, settings in jobs}
        jobs = []
        with closing(completed(executor, Group.run_on_worker, arguments)) as outcomes:
            for (group, some), outcome in outcomes:
                if not isinstance(outcome, Exception):
                    yield from (((group, setting), finished) for setting, finished in outcome)
                elif len(some) > 1:
                    jobs += [(group, (setting,)) for setting in some]
                else:
                    yield (group, some[0]), Finished(None, failed(_reason(outcome)))


def _reason(error: Exception) -> str:
    cause = executor_failure(error)
    return f"{cause}; the same sweep with a store runs only what is missing" if cause else reason_for(error)
