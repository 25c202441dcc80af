"""The cantilever of Corbin and Kramer (2024), against their table and against a sum over its modes."""

import numpy as np
import pytest
import scipy.linalg
from cantilever import Cantilever

import lowrank_hinf as lh


def cubic_term_by_modes(beam):
    """The integral of the costate times the quadratic force, with the states and the costate as sums of exponentials.

    The lowest modes come from the inverse problem, which keeps their digits.
    """
    inverse_squares, modes = scipy.linalg.eigh(beam.M.toarray(), beam.K.toarray())
    modes = modes / np.sqrt(inverse_squares)
    squares = 1 / inverse_squares
    rates = beam.damping * (1 + squares)
    fast = -rates / 2 - np.sqrt(rates**2 / 4 - squares + 0j)
    poles = np.concatenate([squares / fast, fast])
    others = np.concatenate([fast, squares / fast])
    shapes = np.hstack([modes, modes])
    start = np.tile(modes.T @ (beam.M @ beam.state[: len(modes)]), 2)
    q = shapes * start * others / (others - poles)  # q(t) is the sum of these columns times exp(pole t)
    y = (beam.C @ q)[0]
    impulse = shapes * (beam.C @ shapes) / (poles - others)  # y(t) after a push, in the same way
    costate = impulse @ (-y / (poles[:, None] + poles))
    L, (P, Q) = beam.forces[2].L, beam.forces[2].factors
    left, first, second = L.T @ costate, P @ q, Q @ q
    pairs = poles[:, None] + poles
    return sum(
        -((first.T * column) @ second / (pairs + pole)).sum() for column, pole in zip(left.T, poles, strict=True)
    ).real


@pytest.mark.parametrize(("elements", "published"), [(1, 1.189137e-7), (2, 1.054830e-7), (8, 1.021709e-7)])
def test_the_published_values(elements, published):
    beam = Cantilever(elements)
    assert lh.future_energy(beam.system, 3, 0.0)(beam.state) == pytest.approx(published, rel=1e-6)


@pytest.mark.slow
def test_the_dense_solution_keeps_its_slow_modes_and_its_estimate_covers_its_error():
    beam = Cantilever(48)
    with pytest.warns(lh.AccuracyWarning, match="lost digits"):
        energy = lh.future_energy(beam.system, 3, 0.0, backend="dense")
    missed = abs(energy.terms(beam.state)[3] / cubic_term_by_modes(beam) - 1)
    assert missed < min(5e-8, energy.report.errors[3])


@pytest.mark.slow
def test_tucker_returns_the_exact_solution_where_measuring_would_cost_more():
    beam = Cantilever(20, damping=1e-7)
    energy = lh.future_energy(beam.system, 3, 0.0, backend=lh.Tucker(states=beam.state))
    assert (energy.report.backend, energy.report.stop, energy.report.scope) == ("tucker", "full basis", "all")
    assert energy.terms(beam.state)[3] == pytest.approx(cubic_term_by_modes(beam), rel=1e-6)
