"""One case of a sweep: the digest of the data that it is solved on, and its solve."""

from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..backends.options import states_of, with_options
from ..backends.protocol import Backend
from ..energy.kinds import equation_kind, solve_kind, value_at_state
from ..errors import LowrankHinfError, muted_warnings, reason_for
from ..hjb.equation import Equation
from ..models.catalogue import build_model
from ..models.model import Model
from ..runtime.threads import one_thread
from ..systems.fingerprint import fingerprint
from ..systems.system import System
from .store import RESULTS
from .table import Record

Built: TypeAlias = Model | System
Source: TypeAlias = str | Built | Callable[..., Built]
_DRAWS = 8  # that stand for a function's states


class Finished(NamedTuple):
    """`row` is None if the digest is a known one. `digest` is None for a failure that may not recur."""

    digest: str | None
    row: Record | None


@dataclass(frozen=True, eq=False)
class Case:
    """`identity` is the fingerprint of the model, or None for a function, which is known by what it builds."""

    labels: Record
    model: Source
    identity: str | None
    backend: Backend

    @property
    def digest(self) -> str | None:
        """None if that takes a call to a function of the user's, which is made where the case runs."""
        known = self.identity is not None and not callable(_states(self.backend))
        return fingerprint([self.labels, self.identity, fingerprint(self.backend)]) if known else None

    def failed(self, reason: str) -> Record:
        return self._row(status="failed", reason=reason)

    def run(self, known: Collection[str], shared: bool) -> Finished:
        """With `shared`, on one thread."""
        digest = None
        try:
            with one_thread() if shared else nullcontext(), muted_warnings():
                model = self._built()
                digest = self.digest or self._digest_of(model)
                return Finished(digest, None if digest in known else self._solved(model))
        except Exception as error:
            lasting = isinstance(error, LowrankHinfError) and not isinstance(error, MemoryError | OSError)
            return Finished((digest or self.digest) if lasting else None, self.failed(reason_for(error)))

    def _built(self) -> Built:
        size = self.labels["size"]
        if isinstance(self.model, str):
            return build_model(self.model, size)
        return self.model if not callable(self.model) else self.model() if size is None else self.model(size)

    def _digest_of(self, model: Built) -> str:
        states = _states(self.backend)
        draws = np.asarray(states(np.random.default_rng(0), _DRAWS)) if callable(states) else None
        options = self.backend if draws is None else with_options(self.backend, states=None)
        return fingerprint([self.labels, self.identity or fingerprint(model), fingerprint(options), draws])

    def _solved(self, model: Built) -> Record:
        labels, system = self.labels, model.system if isinstance(model, Model) else model
        equation = Equation.checked(system, equation_kind(labels["kind"]), labels["eta"], None)
        energy = solve_kind(labels["kind"], equation, labels["degree"], self.backend)
        report = energy.report
        return self._row(
            n=system.n,
            energy=value_at_state(energy, model.x0) if isinstance(model, Model) else None,
            error=max(report.errors.values()),
            feedback_error=max(report.feedback_errors.values(), default=None),
            rank=report.rank,
            nbytes=report.nbytes,
            seconds=report.seconds,
            status="ok" if report.converged else "inaccurate",
            reason=report.warning,
        )

    def _row(self, **results: object) -> Record:
        return {**self.labels, **dict.fromkeys(RESULTS), **results}


def _states(backend: Backend) -> object:
    """A plug-in may have some too."""
    states = states_of(backend)
    return getattr(backend, "states", None) if states is None else states
