"""The measured error of coefficients: their terms at some states against those from optimal trajectories."""

from collections.abc import Mapping

import numpy as np

from ..hjb.quadratic import Quadratic
from ..hjb.trajectories import reference_terms, relative_norm
from ..runtime.checks import Array
from ..tensors.symmetric import SymmetricTensor, parts

METHOD = "measured against the terms from optimal trajectories of the full model"
_FINEST = 1e-13


class Judge:
    """Holds the true terms at the rows of X, accurately enough to resolve an error of `tol`.

    With `sample`, X stands for a family. Terms of high degree have heavy tails, so one draw can outweigh all the
    others and hide their errors. So the error counts as at least a fifth of that without the largest eighth.
    """

    def __init__(self, quadratic: Quadratic, X: Array, degree: int, tol: float, sample: bool = False) -> None:
        self.quadratic, self.degree, self.outliers = quadratic, degree, sample * (len(X) // 8)
        self.X = X / (np.abs(X).max() or 1.0)  # every term is homogeneous, and its powers must not overflow
        cheap = X.shape[1] < 20_000
        self.accuracy = max(_FINEST, min(1e-7, tol / 1000) if cheap else min(1e-5, tol / 30))
        self.reference = reference_terms(quadratic, self.X, degree, self.accuracy)
        self._sharpened = 0
        if self.reference.steps > (200 if cheap else 40):  # waves and transport: the errors of the steps add up
            self.sharpen()

    def sharpen(self) -> bool:
        """Recompute the true terms more finely, in case their own error is what shows. False if that is used up."""
        if self.accuracy <= _FINEST or self._sharpened == 2:
            return False
        self.accuracy, self._sharpened = max(_FINEST, self.accuracy / 1000), self._sharpened + 1
        self.reference = reference_terms(self.quadratic, self.X, self.degree, self.accuracy)
        return True

    @property
    def floor(self) -> float:
        """The error that the Riccati solution passes on. Both sides share it, so no comparison sees it."""
        return max(relative_norm(self.reference.defect, self.reference.values[2]), self.quadratic.error)

    def term_error(self, k: int, values: Array) -> float:
        ordinary = np.argsort(-np.abs(self.reference.values[k]))[self.outliers :]
        return max(self.reference.relative_error(k, values), self.reference.relative_error(k, values, ordinary) / 5)

    def errors(
        self, coefficients: Mapping[int, SymmetricTensor], degree: int | None = None
    ) -> tuple[dict[int, float], dict[int, float]]:
        """By degree, the relative root-mean-square error of the term, and of the feedback's part of one degree less."""
        equation, reference, floor = self.quadratic.equation, self.reference, self.floor
        dynamics, columns = equation.dynamics, self.X.T
        errors, feedback_errors = {}, {}
        inputs = {k: np.zeros_like(part) for k, part in reference.inputs.items()}
        for k in range(2, (degree or self.degree) + 1):
            values = np.zeros(len(self.X))
            if k in coefficients and coefficients[k].rank:
                core, factor = parts(coefficients[k])
                Z = self.X @ factor
                gradients = core.gradients(Z) / 2
                values = (gradients * Z).sum(axis=1) / k
                costates = dynamics.mass.solve(factor @ gradients.T, transpose=True)
                inputs[k] += (dynamics.B.T @ costates).T
                for j, term in dynamics.input_parts:
                    if k + term.degree in inputs:
                        inputs[k + term.degree][:, j] += (term(columns) * costates).sum(axis=0)
            inherited = floor if k in coefficients else 0.0
            errors[k] = max(self.term_error(k, values), inherited)
            feedback_errors[k] = 0.0
            if equation.a and not (reference.vanishes(k) and not dynamics.G):
                feedback_errors[k] = max(relative_norm(inputs[k] - reference.inputs[k], reference.inputs[k]), inherited)
        return errors, feedback_errors
