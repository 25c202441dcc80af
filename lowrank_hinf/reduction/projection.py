"""A system restricted to a manifold: Ψᵀ Φ' z' = Ψᵀ E⁻¹ (f(Φ) + g(Φ) u) and y = h(Φ), expanded as a polynomial."""

import numpy as np
import scipy.sparse as sp

from ..numerics.runtime.checks import Array, dense, is_sparse
from ..numerics.tensors.factored import FactoredMap
from ..numerics.tensors.indexing import packed_size, sorted_indices
from ..numerics.tensors.packed import spans
from ..numerics.tensors.polynomial_map import WORKING_ENTRIES, PolynomialMap, product
from ..plants.systems.dynamics import Dynamics
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.terms import SparseTerm


def projected_system(
    model: Dynamics, states: Array, x: PolynomialMap, costates: Array, ell: PolynomialMap, degree: int
) -> PolynomialSystem:
    """For Φ = states x(z), and Ψ the Jacobian of costates ell(z), with ΨᵀΦ' = I at zero. g gets one degree less."""
    size, m, degrees = x.size, model.B.shape[1], range(degree + 1)
    left = model.mass.solve(costates, transpose=True)
    # Column 0 is f, and the others are those of g, in the coordinates of `left`.
    units = np.eye(m + 1)
    fields = _column(x @ (left.T @ (model.A @ states)).T, units[0])
    fields += PolynomialMap(size, {0: ((model.B.T @ left).T @ units[1:])[None]})
    terms = model.taylor(degree)
    for term in terms.F:
        fields += _column(_composed(term, states, x, left, degree), units[0])
    for j, term in terms.G:
        fields += _column(_composed(term, states, x, left, degree - 1), units[j + 1])
    psi = ell.jacobian()
    tested = product("qi,qc->ic", psi, fields, degrees)
    metric = product("qi,qj->ij", psi, (x @ (costates.T @ states).T).jacobian(), degrees[1:])
    rates = PolynomialMap(size, {})
    for k in degrees:
        rates += tested.only([k]) - product("ij,jc->ic", metric, rates, [k])
    outputs = x @ dense(model.C @ states).T
    for term in terms.H:
        outputs += _composed(term, states, x, np.eye(model.C.shape[0]), degree)
    return PolynomialSystem(
        rates.parts[1][:, :, 0].T,
        rates.parts[0][0, :, 1:],
        outputs.parts[1].T,
        F=_terms({k: part[:, :, 0] for k, part in rates.parts.items() if k > 1}, size),
        G=_terms({k: part[:, :, 1:] for k, part in rates.parts.items() if 0 < k < degree}, size),
        H=_terms({k: part for k, part in outputs.parts.items() if k > 1}, size),
        D=model.D,
    )


def _column(field: PolynomialMap, unit: Array) -> PolynomialMap:
    return field.mapped(lambda part: part[:, :, None] * unit)


def _composed(term: FactoredMap, states: Array, x: PolynomialMap, left: Array, degree: int) -> PolynomialMap:
    """leftᵀ term(states x(z)), by multiplying the series at a few points at a time."""
    total, by_point = PolynomialMap(x.size, {}), sp.csr_array(term.L.T) if is_sparse(term.L) else term.L.T
    for start, stop in spans(by_point.shape[0], WORKING_ENTRIES // max(left.shape[1], packed_size(x.size, degree))):
        at_points = [x @ (factor[start:stop] @ states).T for factor in term.factors]
        values, *others = (series for series, power in zip(at_points, term.powers, strict=True) for _ in range(power))
        for done, series in enumerate(others, 2):
            values = product("e,e->e", values, series, range(degree - term.degree + done + 1))
        total += values.only(range(degree + 1)) @ (by_point[start:stop] @ left)
    return total


def _terms(parts: dict[int, Array], size: int) -> dict[int, SparseTerm]:
    """From arrays by monomial and row, and for G by input."""
    terms = {}
    for k, part in parts.items():
        monomials, rows, *inputs = places = np.nonzero(part)
        if len(rows):
            indices = np.column_stack([sorted_indices(size, k)[monomials], *inputs])
            terms[k] = SparseTerm(rows, indices, part[places], (part.shape[1], size))
    return terms
