"""The cases of a sweep: the digest of the data that each is solved on, and the solves that those on one model share."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import LowrankHinfError, muted_warnings, reason_for
from ..models.catalogue import build_model
from ..models.model import Model
from ..numerics.runtime.checks import Array
from ..numerics.runtime.threads import one_thread
from ..plants.systems.fingerprint import fingerprint
from ..plants.systems.system import System, checked_system
from ..solver.backends.auto import Auto
from ..solver.backends.compressed import Compressed
from ..solver.backends.dense import Dense
from ..solver.backends.options import states_of, with_options
from ..solver.backends.protocol import Backend
from ..solver.compression.reuse import Reuse
from ..solver.compression.states import checked_states
from ..solver.energy.function import Energy
from ..solver.energy.kinds import equation_kind, solve_kind, value_at_state
from ..solver.hjb.equation import Equation
from .store import RESULTS
from .table import Record

Built: TypeAlias = Model | System
Source: TypeAlias = str | Built | Callable[..., Built]
_DRAWS = 8  # that stand for a function's states


class Setting(NamedTuple):
    """What tells the cases of a group apart."""

    degree: int
    eta: float


class Finished(NamedTuple):
    """`results` is None if the digest is a known one. `digest` is None for a failure that may not recur."""

    digest: str | None
    results: Record | None
    energy: Energy | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """What all cases have in common. `states`, and each of the `weights`, may be a function of the system."""

    kind: str
    states: ArrayLike | Callable[[System], ArrayLike] | None = None
    weights: Mapping[str, object] = field(default_factory=dict)
    keep: bool = False

    @property
    def calls_functions(self) -> bool:
        return any(map(callable, (self.states, *self.weights.values())))

    def data_for(self, system: System) -> "Study":
        """With the results of its functions in their places."""
        states = self.states(system) if callable(self.states) else self.states
        weights = {name: weight(system) if callable(weight) else weight for name, weight in self.weights.items()}
        return Study(self.kind, states, weights, self.keep)


@dataclass(frozen=True, eq=False)
class Group:
    """The cases on one model and one backend.

    `identity` is the fingerprint of the model, or None for a function, which is known by what it builds.
    """

    model_label: str
    size: int | None
    parameters: Mapping[str, object]
    backend_label: str
    model: Source
    identity: str | None
    backend: Backend
    study: Study

    def labels(self, setting: Setting) -> Record:
        """Those of a row, without the parameters."""
        return {
            "model": self.model_label,
            "size": self.size,
            "degree": setting.degree,
            "eta": setting.eta,
            "kind": self.study.kind,
            "backend": self.backend_label,
        }

    def digest(self, setting: Setting) -> str | None:
        """None if that takes a call to a function of the user's, which is made where the case runs."""
        if self.identity is None or callable(_states(self.backend)) or self.study.calls_functions:
            return None
        return fingerprint([self.labels(setting), *self._data(self.identity, self.study)])

    def run(self, settings: list[Setting], known: Collection[str]) -> Iterator[tuple[Setting, Finished]]:
        """Each case as soon as it is done. Those whose digests are `known` are not solved."""
        try:
            with muted_warnings():
                model = self._built()
                study = self.study.data_for(_system_of(model))
                data = self._data(self.identity or fingerprint(model), study)
        except Exception as error:
            yield from ((setting, _failure(error, self.digest(setting))) for setting in settings)
            return
        digests = {setting: fingerprint([self.labels(setting), *data]) for setting in settings}
        yield from ((setting, Finished(digest, None)) for setting, digest in digests.items() if digest in known)
        solves = _Solves(model, self.backend, study)
        missing = [setting for setting in settings if digests[setting] not in known]
        etas = list(dict.fromkeys(setting.eta for setting in missing))
        for setting in sorted(missing, key=lambda setting: (etas.index(setting.eta), -setting.degree)):
            try:
                with muted_warnings():
                    results, energy = solves.solved(setting)
                finished = Finished(digests[setting], results, energy if study.keep else None)
            except Exception as error:
                finished = _failure(error, digests[setting])
            yield setting, finished

    def run_on_worker(self, settings: list[Setting], known: Collection[str]) -> list[tuple[Setting, Finished]]:
        with one_thread():
            return list(self.run(settings, known))

    def _built(self) -> Built:
        if isinstance(self.model, str):
            return build_model(self.model, self.size, **self.parameters)
        if not callable(self.model):
            return self.model
        return self.model(*([] if self.size is None else [self.size]), **self.parameters)

    def _data(self, identity: str, study: Study) -> list[object]:
        """What a digest covers beside the labels. A case that an earlier release could run keeps its digest."""
        states = _states(self.backend)
        data: list[object]
        if callable(states):
            draws = np.asarray(states(np.random.default_rng(0), _DRAWS))
            data = [identity, fingerprint(with_options(self.backend, states=None)), draws]
        else:
            data = [identity, fingerprint(self.backend), *([None] if self.identity is None else [])]
        if self.parameters or study.states is not None or study.weights:
            data += [fingerprint(part) for part in (self.parameters, study.states, study.weights)]
        return data


class _Solves:
    """Those on one model, whose highest degree comes first for each eta."""

    def __init__(self, model: Built, backend: Backend, study: Study) -> None:
        self.model = model
        self.system = _system_of(model)
        self.study = study
        self.backend = backend
        self.reuse = Reuse()
        self.highest: Energy | None = None

    def solved(self, setting: Setting) -> tuple[Record, Energy]:
        start = time.perf_counter()
        X = self._checked_states()
        shared: str | None
        if self.highest is not None and self.highest.eta == setting.eta:
            energy = self.highest.truncate(setting.degree)
            shared = f"the solve of degree {self.highest.degree}"
            seconds = time.perf_counter() - start
        else:
            self.highest = None
            backend = self.backend
            if X is not None and _states(backend) is None:
                backend = with_options(backend, states=X)
            energy = solve_kind(self.study.kind, self._equation(setting), setting.degree, backend, reuse=self.reuse)
            shared = None if self.reuse.source is None else f"the space of eta = {self.reuse.source:g}"
            seconds = energy.report.seconds
            if energy.report.converged and isinstance(backend, Auto | Dense | Compressed):
                self.highest = energy
        report = energy.report
        values = self._values(energy, X)
        results = {
            "n": self.system.n,
            "energy": values and values[0],
            "energies": values,
            "error": max(report.errors.values()),
            "feedback_error": max(report.feedback_errors.values(), default=None),
            "rank": report.rank,
            "nbytes": report.nbytes,
            "seconds": seconds,
            "shared": shared,
            "status": "ok" if report.converged else "inaccurate",
            "reason": report.warning,
        }
        return results, energy

    def _checked_states(self) -> Array | None:
        size = self.system.outputs if self.study.kind == "reach" else self.system.n
        states = cast("ArrayLike | None", self.study.states)
        return None if states is None else checked_states("states", states, size)

    def _equation(self, setting: Setting) -> Equation:
        kind = self.study.kind
        if kind != "regulator":
            return Equation.checked(self.system, equation_kind(kind), setting.eta, None)
        return Equation.of_any_kind(self.system, kind, None, None, *map(self.study.weights.get, "QRNqr"))

    def _values(self, energy: Energy, X: Array | None) -> list[float] | None:
        if X is not None:
            return energy(X).tolist()
        value = value_at_state(energy, self.model.x0) if isinstance(self.model, Model) else None
        return None if value is None else [value]


def failed(reason: str) -> Record:
    return dict.fromkeys(RESULTS) | {"status": "failed", "reason": reason}


def _failure(error: Exception, digest: str | None) -> Finished:
    is_lasting = isinstance(error, LowrankHinfError) and not isinstance(error, MemoryError | OSError)
    return Finished(digest if is_lasting else None, failed(reason_for(error)))


def _system_of(model: Built) -> System:
    return checked_system(model.system if isinstance(model, Model) else model)


def _states(backend: Backend) -> object:
    """A plug-in may have some too."""
    states = states_of(backend)
    return getattr(backend, "states", None) if states is None else states
