"""A feedback law as users get it: in their units, for one state or a batch."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...numerics.runtime.checks import Array, state_batch
from ...numerics.tensors.packed import spans
from ...numerics.tensors.symmetric import SymmetricTensor
from ...plants.systems.scaling import scaled
from ..hjb.report import Report
from .law import Clipped, Law

Source: TypeAlias = tuple[Mapping[int, SymmetricTensor], Report]  # of the energy, as far as the law uses it

_ROWS = 1024  # of a batch, at one time: each needs memory for every monomial or kernel of the law


class Controller:
    """A state feedback from `Energy.controller` or `fit_controller`. `kind` and `eta` are those of the energy."""

    def __init__(self, law: Law, source: Source) -> None:
        self._source = source
        self._law, self._scaling = law, law.equation.model.scaling
        self.kind, self.eta, self.degree = law.equation.kind, law.equation.eta, law.degree
        self.n, self.inputs = law.equation.model.B.shape

    def __call__(self, x: ArrayLike) -> Array:
        """The input for one state (n,), or for a batch (..., n)."""
        X, batch = state_batch("x", x, self.n)
        if len(X) == 1:
            return self._inputs(X).reshape(*batch, self.inputs)
        U = np.empty((len(X), self.inputs))
        for start, stop in spans(len(X), _ROWS):
            U[start:stop] = self._inputs(X[start:stop])
        return U.reshape(*batch, self.inputs)

    def _inputs(self, X: Array) -> Array:
        return self._scaling.inputs.times(self._law(self._scaling.states.over(X.T))).T

    def jacobian(self, x: ArrayLike) -> Array:
        """The derivative of the input in the state, of shape (..., inputs, n)."""
        (X, batch), inputs, states = state_batch("x", x, self.n), self._scaling.inputs, self._scaling.states
        jacobians = [scaled(inputs, self._law.jacobian(state), states.inverse) for state in states.over(X.T).T]
        return np.array(jacobians).reshape(*batch, self.inputs, self.n)

    def __repr__(self) -> str:
        sizes, limited = f"{self.n} states to {self.inputs} inputs", ", limited" * isinstance(self._law, Clipped)
        return f"<controller of degree {self.degree}: {sizes}, eta={self.eta:g}{limited}>"


def law_of(controller: Controller) -> Law:
    return controller._law


def source_of(controller: Controller) -> Source:
    return controller._source


def unlimited(controller: Controller) -> Law:
    """Give its law without the limits."""
    law = law_of(controller)
    return law.law if isinstance(law, Clipped) else law


def given_limits(controller: Controller) -> Array | None:
    """Give its lower and its upper limits as two rows in the user's units, if it has any."""
    law = law_of(controller)
    if not isinstance(law, Clipped) or law.limits is None:
        return None
    return law.equation.model.scaling.inputs.times(np.hstack(law.limits)).T
