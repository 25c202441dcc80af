"""CasADi: energies, controllers and systems as functions, for predictive control and for generated C code."""

from functools import reduce
from operator import add, mul
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..energy.controller import Controller, Law, Limited
from ..energy.function import Energy
from ..errors import InputError
from ..fitting.correction import Corrected, matern
from ..linalg.mass import MassMatrix
from ..runtime.checks import Array, Matrix
from ..runtime.extras import import_extra
from ..runtime.memory import require
from ..systems.system import PolynomialSystem, dynamics_of
from ..tensors.factored import FactoredMap
from ..tensors.indexing import multiplicities, sorted_indices
from ..tensors.packed import PackedCore
from ..tensors.symmetric import Core

if TYPE_CHECKING:
    from casadi import DM, MX, Function

__all__ = ["to_function"]

_casadi = import_extra("casadi", "casadi")
_INDEX_BYTES = 80  # for each index of a monomial, on its way through a Python list into CasADi
_LEAST_SQUARE = 1e-20  # under a distance's root, so that its derivative is finite at a kernel's centre


def to_function(thing: Energy | Law | PolynomialSystem, name: str | None = None) -> "Function":
    """A `casadi.Function` with the same values. It takes SX and MX, has exact derivatives, and generates C.

    Parameters
    ----------
    thing : an energy, a controller or a PolynomialSystem
        They become x -> V, x -> u and (x, u) -> xdot. A state off a system's constraint stands for the state on it.
    name : str, optional
        That of the function, also in C. The default is "energy", "controller" or "dynamics".

    Returns
    -------
    casadi.Function
    """
    if isinstance(thing, Energy):
        x = _casadi.MX.sym("x", thing._variables)
        return _function(name or "energy", {"x": x}, "V", _energy(thing, x))
    if isinstance(thing, Law):
        x, scaling = _casadi.MX.sym("x", thing.n), thing._equation.model.scaling
        u = _times(scaling.inputs, _inputs(thing, _over(scaling.states, x)))
        return _function(name or "controller", {"x": x}, "u", u)
    if isinstance(thing, PolynomialSystem):
        x, u = _casadi.MX.sym("x", thing.n), _casadi.MX.sym("u", thing.inputs)
        return _function(name or "dynamics", {"x": x, "u": u}, "xdot", _rate(thing, x, u))
    raise InputError(f"to_function takes an energy, a controller or a PolynomialSystem, not a {type(thing).__name__}")


def _function(name: str, arguments: dict[str, "MX"], output: str, value: "MX") -> "Function":
    if not (isinstance(name, str) and _casadi.Function.check_name(name)):
        raise InputError(f"name must be a letter and then letters, digits or single underscores, not {name!r}")
    return _casadi.Function(name, list(arguments.values()), [_casadi.densify(value)], list(arguments), [output])


def _energy(energy: Energy, x: "MX") -> "MX":
    groups = ((_constant(factor.T) @ x, cores) for factor, cores in energy._by_factor())
    return reduce(add, (_value(core, z) / 2 for z, cores in groups for core in cores.values()), _casadi.MX(1, 1))


def _rate(system: PolynomialSystem, given: "MX", u: "MX") -> "MX":
    dynamics = dynamics_of(system)
    x, u = _consistent(dynamics.mass, _over(dynamics.scaling.states, given)), _over(dynamics.scaling.inputs, u)
    force = _constant(dynamics.A) @ x + _constant(dynamics.B) @ u + sum(_term(F, x) for F in dynamics.F.values())
    force += sum(_term(G, x) * u[j] for j, G in dynamics.input_parts)
    return _times(dynamics.scaling.states, _solved(dynamics.mass, force))


def _inputs(law: Law, x: "MX") -> "MX":
    """In the units of the equation's model, as `Law._inputs` is."""
    if isinstance(law, Limited):
        u = law.multiple * _inputs(law.law, x)
        return u if law.limits is None else _clipped(u, *law.limits)
    if isinstance(law, Corrected):
        correction = law.correction
        y = _clipped(_constant(law.basis.T) @ x, -correction.reach, correction.reach)
        gaps = _constant(correction.centres) - _casadi.repmat(y.T, len(correction.centres), 1)
        kernels = matern(_casadi.sqrt(_casadi.sum2(gaps * gaps) + _LEAST_SQUARE), _casadi.exp)
        squares = _casadi.sumsqr(y / correction.radius)
        return _constant(law.gain) @ x + squares / (1 + squares) * (_constant(correction.weights.T) @ kernels)
    assert isinstance(law, Controller)
    return _series_inputs(law, _consistent(law._equation.dynamics.mass, x) if law._has_terms else x)


def _clipped(x: "MX", lower: Array | float, upper: Array | float) -> "MX":
    """NaN stays, where fmin and fmax would give a limit."""
    return _casadi.if_else(x < lower, lower, _casadi.if_else(x > upper, upper, x))


def _series_inputs(law: Controller, x: "MX") -> "MX":
    """The sum of `Controller._parts`."""
    parts, m = {1: _constant(law._linear) @ x}, law.inputs
    for factor, gains in law._gains:
        z = _constant(factor.T) @ x
        parts |= {gain.core.degree - 1: _constant(gain.reach.T) @ _gradient(gain.core, z) for gain in gains}
    added = {j: _casadi.MX.zeros(m) for j in range(2, law.degree + 1)}
    for j, term in law._input_parts:
        for factor, dual, k, core in law._kept_with(term.degree):
            added[k][j] += _casadi.dot(_constant(dual.T) @ _term(term, x), _gradient(core, _constant(factor.T) @ x))
    for p, term in law._outputs.items():
        added[p] += _constant(law._through) @ _term(term, x)
    weights = {k: _casadi.reshape(_term(term, x), m, m) for k, term in law._weights.items()}
    for j, part in added.items():
        part -= sum((R + R.T) / 2 @ parts[j - k] for k, R in weights.items() if k < j)
        parts[j] = parts.get(j, 0) + _constant(law._equation.over_weight(np.eye(m))) @ part
    return reduce(add, parts.values())


def _value(core: Core, z: "MX") -> "MX":
    if isinstance(core, PackedCore):
        what = f"a CasADi function of {len(core.data):,} monomials"
        require(_INDEX_BYTES * core.degree * len(core.data), what, "compress the energy first, or truncate it")
        indices = sorted_indices(core.size, core.degree)
        monomials = reduce(mul, (z[column.tolist()] for column in indices.T))
        return _casadi.dot(_casadi.DM(core.data * multiplicities(indices)), monomials)
    left = _casadi.MX.ones(1)
    for block in core.train:
        opened = _constant(block.reshape(len(block), -1).T) @ left
        left = _casadi.reshape(opened, block.shape[2], core.size) @ z
    return left


def _gradient(core: Core, z: "MX") -> "MX":
    symbol = _casadi.MX.sym("z", core.size)
    return _casadi.substitute(_casadi.gradient(_value(core, symbol), symbol), symbol, z)


def _term(term: FactoredMap, x: "MX") -> "MX":
    images = [_constant(factor) @ x for factor in term.factors]
    return _constant(term.L) @ reduce(
        mul, (y for y, power in zip(images, term.powers, strict=True) for _ in range(power))
    )


def _consistent(mass: MassMatrix, x: "MX") -> "MX":
    return x if mass.J is None else _solved(mass, x if mass.E is None else _constant(mass.E) @ x)


def _solved(mass: MassMatrix, b: "MX") -> "MX":
    """`MassMatrix.solve`, by triangular factors that are constants of the function."""
    if mass.E is None and mass.J is None:
        return b
    n = b.numel()
    E = sp.eye_array(n) if mass.E is None else sp.csr_array(mass.E)
    lu = splu(sp.csc_array(E if mass.J is None else sp.block_array([[E, mass.J.T], [mass.J, None]])))
    padded = _casadi.vertcat(b, _casadi.MX.zeros(lu.shape[0] - n))[np.argsort(lu.perm_r).tolist()]
    return _casadi.solve(_constant(lu.U), _casadi.solve(_constant(lu.L), padded))[lu.perm_c[:n].tolist()]


def _constant(matrix: Matrix) -> "DM":
    columns = sp.csc_matrix(matrix, copy=True)
    columns.sum_duplicates()
    return _casadi.DM(columns)


def _times(scales: Array | None, x: "MX") -> "MX":
    return x if scales is None else _casadi.DM(scales) * x


def _over(scales: Array | None, x: "MX") -> "MX":
    return x if scales is None else x / _casadi.DM(scales)
