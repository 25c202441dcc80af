"""The input-normal, output-diagonal form of two energies in a few variables.

For V = ½ |y|² + … and W = ½ Σ σ_i² y_i² + …, it is the y = T(z) with V = ½ |z|² and W = ½ Σ z_i² σ_i²(z_i). A monomial
z^K of either energy involves only the entries of T in the rows i of K and at K without i. Two equations hold for them
if K has distinct indices, and the solution of least norm is taken. Otherwise W's equation defines a term of σ_i².
"""

from collections.abc import Mapping

import numpy as np

from ..numerics.runtime.checks import Array
from ..numerics.tensors.indexing import multiplicities, positions, sorted_indices
from ..numerics.tensors.packed import PackedCore, spans
from ..numerics.tensors.polynomial_map import WORKING_ENTRIES, PolynomialMap
from ..numerics.tensors.substitution import gradient_along, potential


def normal_form(
    squares: Array, past: Mapping[int, PackedCore], future: Mapping[int, PackedCore]
) -> tuple[PolynomialMap, Array]:
    """T, and the coefficients of each σ_i² as a row. The cores are the terms of each degree from 3 up."""
    size = len(squares)
    T, columns = PolynomialMap.linear(np.eye(size)), [squares]
    for degree in past:
        v, w = _known(past, np.ones(size), T, degree), _known(future, squares, T, degree)
        pure = positions(np.repeat(np.arange(size)[:, None], degree, axis=1), size)
        columns.append(2 * (w[pure] - squares * v[pure]))
        if v.any() or w.any():
            T += PolynomialMap(size, {degree - 1: _least_solution(squares, v, w, degree)})
    return T, np.column_stack(columns)


def _known(cores: Mapping[int, PackedCore], weights: Array, T: PolynomialMap, degree: int) -> Array:
    """The entries of this degree of an energy at T, while T lacks its part of one degree less."""
    gradient = T.mapped(lambda part: part * weights)
    for k in (k for k in cores if k < degree and cores[k].data.any()):
        gradient += gradient_along(cores[k], T, range(degree))
    return cores[degree].data + potential(T, gradient, degree).data


def _least_solution(squares: Array, v: Array, w: Array, degree: int) -> Array:
    """T[i, K - i] = -v_K + (σ_i² - mean) slope_K, with the mean and the variance of σ² over K."""
    size, slopes = len(squares), np.zeros_like(v)
    for start, stop in spans(len(v), WORKING_ENTRIES // degree):
        indices = sorted_indices(size, degree, start, stop)
        values = squares[indices]
        mean = sum(values.T) / degree
        variance = sum((values.T - mean) ** 2) / degree
        np.divide(
            mean * v[start:stop] - w[start:stop], variance, slopes[start:stop], where=indices[:, 0] != indices[:, -1]
        )
    indices = sorted_indices(size, degree - 1)
    deviations = ((degree - 1) * squares - squares[indices].sum(axis=1)[:, None]) / degree
    entries = deviations * PackedCore(slopes, size, degree).unfolded(indices) - PackedCore(v, size, degree).unfolded(
        indices
    )
    return entries * multiplicities(indices)[:, None]
