"""A computed energy as a polynomial: its value and derivatives, and what follows from them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, warn_accuracy
from ...numerics.runtime.checks import Array, Values, integer, state_batch
from ...numerics.runtime.memory import require
from ...numerics.tensors.symmetric import SymmetricTensor, by_factor
from ...plants.systems.scaling import ONE
from ...plants.systems.system import System
from ..feedback.controller import Controller
from ..feedback.law import Clipped
from ..feedback.series import SeriesLaw
from ..hjb.cost_sign import is_never_negative
from ..hjb.equation import Equation
from ..hjb.limits import checked_limits, limit_columns
from ..hjb.report import Report

_ROUNDING, _PROBES = 1e-12, 4  # a negative value is rounding up to this share of the terms at so many other states


class EnergyPolynomial:
    """The evaluation half of `Energy`. Every method takes one state (n,) or a batch (..., n)."""

    def __init__(self, equation: Equation, coefficients: Mapping[int, SymmetricTensor], report: Report) -> None:
        self._equation, self._coefficients, self._report = equation, dict(coefficients), report

    @property
    def system(self) -> System:
        return self._equation.system

    @property
    def kind(self) -> str:
        """One of "future", "past", "dual", "reach" and "regulator"."""
        return self._equation.kind

    @property
    def eta(self) -> float:
        return self._equation.eta

    @property
    def disturbances(self) -> tuple[int, ...]:
        """The inputs of a game that are not controls."""
        return self._equation.weights.disturbances

    @property
    def gamma(self) -> float | None:
        """That of a game."""
        return self._equation.weights.gamma

    @property
    def degree(self) -> int:
        return max(self._coefficients)

    @property
    def _variables(self) -> int:
        return self._coefficients[2].shape[0]

    @property
    def report(self) -> Report:
        return self._report

    def coefficient(self, k: int) -> SymmetricTensor:
        """The symmetric tensor w_k of the term ½ w_kᵀ x^⊗k.

        Parameters
        ----------
        k : int, from 2 to `degree`

        Returns
        -------
        SymmetricTensor
        """
        return self._coefficients[self._checked_degree("k", k)]

    def __call__(self, x: ArrayLike) -> Values:
        """The value of the series. It warns if that is negative where the energy itself cannot be.

        Parameters
        ----------
        x : (n,) or (..., n) array

        Returns
        -------
        float, or (...) array
        """
        values = series_value(self, x)
        if (values < 0).any() if values.ndim else values < 0:
            self._warn_negative(state_batch("x", x, self._variables)[0], np.ravel(values))
        return values

    def terms(self, x: ArrayLike) -> dict[int, Values]:
        """The terms ½ w_kᵀ x^⊗k of the value.

        Parameters
        ----------
        x : (n,) or (..., n) array

        Returns
        -------
        dict from k to a float, or a (...) array
        """
        X, batch = state_batch("x", x, self._variables)
        return {k: value.reshape(batch)[()] for k, value in series_terms(self._coefficients, X).items()}

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at each state.

        Parameters
        ----------
        x : (n,) or (..., n) array

        Returns
        -------
        array of that shape
        """
        X, batch = state_batch("x", x, self._variables)
        return self._gradients(X).reshape(*batch, self._variables)

    def hessian(self, x: ArrayLike) -> Array:
        """The dense n × n Hessian at each state.

        Parameters
        ----------
        x : (n,) or (..., n) array

        Returns
        -------
        (..., n, n) array
        """
        X, batch = state_batch("x", x, self._variables)
        n = self._variables
        advice = "controller().jacobian and coefficient(k).to_tensorly() stay in compressed form"
        require(8 * (len(X) + 1) * n * n, f"{len(X)} dense Hessian(s) of {n} × {n}", advice)
        out = np.zeros((len(X), n, n))
        for factor, cores in by_factor(self._coefficients):
            for hessian, z in zip(out, X @ factor, strict=True):
                hessian += factor @ (sum(core.hessian(z) for core in cores.values()) / 2) @ factor.T
        return out.reshape(*batch, n, n)

    def feedback(self, x: ArrayLike) -> Array:
        """The optimal input ``u = a g(x)ᵀ E⁻ᵀ ∇V``, with a = -eta for the future energy and 1 for the past.

        A regulator's is ``-R(x)⁻¹ (gᵀE⁻ᵀ∇V + Nᵀx)``, and a feedthrough adds its cross term. For the dual it is the past
        energy's input at the state ∇V*(p).

        Parameters
        ----------
        x : (n,) or (..., n) array

        Returns
        -------
        (..., m) array
        """
        X, batch = state_batch("x", x, self._variables)
        return self._equation.feedback(X.T, self._gradients(X).T).T.reshape(*batch, self.system.inputs)

    def hjb_residual(self, x: ArrayLike, *, relative: bool = False) -> Values:
        """The right side of the HJB equation.

        Parameters
        ----------
        x : (n,) or (..., n) array
        relative : bool
            Divide its size by the sum of the sizes of its three summands.

        Returns
        -------
        float, or (...) array
        """
        X, batch = state_batch("x", x, self._variables)
        return self._equation.residual(X.T, self._gradients(X).T, relative).reshape(batch)[()]

    def controller(self, degree: int | None = None, limits: tuple[ArrayLike, ArrayLike] | None = None) -> Controller:
        """The input that attains this energy, as a polynomial in the state.

        At eta = 1 that is the optimal control. It is not the H∞ controller for gamma, and does not keep the closed
        loop's norm below that: it is eta times the H∞ state feedback and, for gamma < 1, the worst disturbance.

        Parameters
        ----------
        degree : int, optional
            1 is linear. By default the highest that is known, one below the energy's.
        limits : (lower, upper), optional
            The input is clipped to them. They are as for `optimal_trajectory`.

        Returns
        -------
        controller
            Call it with states. It also has `jacobian`.
        """
        if self._equation.is_dual:
            raise InputError(f"a {self.kind} energy has no state feedback, as it comes from costates; use past_energy")
        degree = self.degree - 1 if degree is None else integer("degree", degree, 1)
        if degree >= self.degree:
            raise InputError(f"a feedback of degree {degree} needs an energy of degree {degree + 1}, not {self.degree}")
        law = SeriesLaw(self._equation, self._coefficients, degree)
        bounds = limit_columns(self._equation, checked_limits(self._equation, limits))
        used = {k: w for k, w in self._coefficients.items() if k <= degree + 1}
        return Controller(law if bounds is None else Clipped(law, bounds), (used, self._report))

    def _warn_negative(self, X: Array, values: Array) -> None:
        """Rounding is told by the size of the terms at other states as large."""
        if not self._never_negative:
            return
        worst, scales = int(np.nanargmin(values)), self._equation.argument_scales if self.kind != "reach" else ONE
        size = np.abs(scales.over(X[worst])).max()
        others = scales.times(size * np.random.default_rng(0).uniform(-1, 1, (self._variables, _PROBES))).T
        if values[worst] < -_ROUNDING * sum(np.abs(term).max() for term in self.terms(others).values()):
            where = "this state" if len(X) == 1 else f"{(values < 0).sum()} of {len(X)} states"
            warn_accuracy(
                f"the series is negative at {where}, down to {values[worst]:.3g}, which this energy cannot be: the "
                "series does not hold there. truncation_error(energy, x) measures its error, and "
                "optimal_trajectory(energy, x) gives the true value"
            )

    @cached_property
    def _never_negative(self) -> bool:
        return is_never_negative(self._equation)

    def _gradients(self, X: Array) -> Array:
        out = np.zeros(X.shape)
        for factor, cores in by_factor(self._coefficients):
            Z = X @ factor
            out += (sum(core.gradients(Z) for core in cores.values()) / 2) @ factor.T
        return out

    def _checked_degree(self, name: str, k: int) -> int:
        if integer(name, k, 2) > self.degree:
            raise InputError(f"{name} must be at most {self.degree}, the degree of this energy, not {k}")
        return int(k)


def equation_of(energy: EnergyPolynomial) -> Equation:
    """The problem that it solves."""
    return energy._equation


def coefficients_of(energy: EnergyPolynomial) -> dict[int, SymmetricTensor]:
    return energy._coefficients


def series_terms(coefficients: Mapping[int, SymmetricTensor], X: Array) -> dict[int, Array]:
    """Give the term ½ w_kᵀ x^⊗k of each degree k, at each row."""
    values = {k: np.zeros(len(X)) for k in coefficients}
    for factor, cores in by_factor(coefficients):
        Z = X @ factor
        values.update({k: core.values(Z) / 2 for k, core in cores.items()})
    return values


def series_value(energy: EnergyPolynomial, x: ArrayLike) -> Values:
    """Without a warning where it is negative."""
    return np.sum(list(energy.terms(x).values()), axis=0)
