"""CasADi: energies, controllers and systems as functions, for predictive control and for generated C code."""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..errors import InputError
from ..numerics.linalg.mass import MassMatrix
from ..numerics.runtime.checks import Array, Matrix
from ..numerics.runtime.extras import import_extra
from ..numerics.runtime.memory import require
from ..numerics.tensors.symmetric import Core, as_listed, stored_arrays
from ..numerics.tensors.train_core import TrainCore
from ..plants.recording.operations import Operations
from ..plants.systems.system import System
from ..solver.energy.function import Energy
from ..solver.feedback.controller import Controller
from .formulas import formula_of

if TYPE_CHECKING:
    from casadi import DM, MX, Function

__all__ = ["to_function"]

_casadi = import_extra("casadi", "casadi")
_INDEX_BYTES = 80  # for each index of a monomial, on its way through a Python list into CasADi
_LEAST_SQUARE = 1e-20  # under a distance's root, so that its derivative is finite at a kernel's centre


def to_function(thing: Energy | Controller | System, name: str | None = None) -> "Function":
    """A `casadi.Function` with the same values. It takes SX and MX, has exact derivatives, and generates C.

    Parameters
    ----------
    thing : an energy, a controller or a system
        They become x -> V, x -> u and (x, u) -> xdot. A state off a system's constraint stands for the state on it.
    name : str, optional
        That of the function, also in C. The default is "energy", "controller" or "dynamics".

    Returns
    -------
    casadi.Function
    """
    formula = formula_of(thing)
    arguments = {letter: _casadi.MX.sym(letter, size) for letter, size in formula.arguments.items()}
    return _function(name or formula.name, arguments, formula.output, formula.of(_Symbolic(), *arguments.values()))


def _function(name: str, arguments: dict[str, "MX"], output: str, value: "MX | Array") -> "Function":
    if not (isinstance(name, str) and _casadi.Function.check_name(name)):
        raise InputError(f"name must be a letter and then letters, digits or single underscores, not {name!r}")
    return _casadi.Function(name, list(arguments.values()), [_casadi.densify(value)], list(arguments), [output])


class _Symbolic(Operations):
    """On one column of CasADi's expressions, which stands wherever the formulas have an array."""

    functions = _casadi

    def step(self, X: Array) -> Array:
        return _casadi.gt(X, 0)

    def when(self, condition: Array, X: Array) -> Array:
        return _casadi.if_else(condition, X, 0)

    def erf(self, X: Array) -> Array:
        return _casadi.erf(X)

    def constant(self, value: Array) -> Array:
        return _casadi.densify(_casadi.DM(value))

    def stacked(self, blocks: Sequence[Array], like: Array) -> Array:
        return _casadi.vertcat(*(block + _casadi.MX.zeros(like.shape[0]) for block in blocks))

    def product(self, matrix: Matrix, X: Array) -> Array:
        return _casadi.mtimes(_constant(matrix), X)

    def column_sums(self, X: Array) -> Array:
        return _casadi.sum1(X)

    def clip(self, X: Array, lower: Array | float, upper: Array | float) -> Array:
        """NaN stays, where fmin and fmax would give a limit."""
        return _casadi.if_else(lower > X, lower, _casadi.if_else(upper < X, upper, X))

    def distances(self, centres: Array, X: Array) -> Array:
        gaps = _constant(centres) - _casadi.repmat(X.T, len(centres), 1)
        return _casadi.sqrt(_casadi.sum2(gaps * gaps) + _LEAST_SQUARE)

    def solve(self, mass: MassMatrix, X: Array) -> Array:
        """By triangular factors that are constants of the function."""
        if mass.E is None and mass.J is None:
            return X
        n = X.shape[0]
        E = sp.eye_array(n) if mass.E is None else sp.csr_array(mass.E)
        lu = splu(sp.csc_array(E if mass.J is None else sp.block_array([[E, mass.J.T], [mass.J, None]])))
        padded = _casadi.vertcat(X, _casadi.MX.zeros(lu.shape[0] - n))[np.argsort(lu.perm_r).tolist()]
        return _casadi.solve(_constant(lu.U), _casadi.solve(_constant(lu.L), padded))[lu.perm_c[:n].tolist()]

    def values(self, core: Core, Z: Array) -> Array:
        if not isinstance(core, TrainCore):
            count = len(stored_arrays(core)[0])
            what = f"a CasADi function of {count:,} monomials"
            require(_INDEX_BYTES * core.degree * count, what, "compress the energy first, or truncate it")
            listed = as_listed(core)
            monomials = reduce(mul, (Z[column.tolist()] for column in listed.indices.T))
            return _casadi.dot(_casadi.DM(listed.coefficients), monomials)
        left = _casadi.MX.ones(1)
        for block in core.train:
            opened = _constant(block.reshape(len(block), -1).T) @ left
            left = _casadi.reshape(opened, block.shape[2], core.size) @ Z
        return left

    def gradients(self, core: Core, Z: Array) -> Array:
        symbol = _casadi.MX.sym("z", core.size)
        return _casadi.substitute(_casadi.gradient(self.values(core, symbol), symbol), symbol, Z)


def _constant(matrix: Matrix) -> "DM":
    columns = sp.csc_matrix(matrix, copy=True)
    columns.sum_duplicates()
    return _casadi.DM(columns)
