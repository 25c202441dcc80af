"""Equilibria on a constraint J x = g."""

import numpy as np
import pytest

import lowrank_hinf as lh

CUBES = lh.FactoredTerm(-np.eye(3), [np.eye(3)] * 3)


def channel(J=(1, 1, 1)):
    """x' = -x - x³ + u e₀ + Jᵀλ."""
    return lh.PolynomialSystem(-np.eye(3), [1, 0, 0], F={3: CUBES}, E=np.diag([1.0, 2.0, 3.0]), J=J)


@pytest.mark.parametrize("guess", [None, [3.0, 0.5, 0.5]])
def test_the_state_of_rest_and_the_system_about_it(guess):
    flow = channel()
    x = lh.equilibrium(flow, guess, [8.0], offset=4.0)
    assert x == pytest.approx([2, 1, 1])  # x + x³ - u e₀ is the same λ = 2 in each equation
    system = flow.about(x, [8.0], offset=4.0)
    assert system.x_rest == pytest.approx(x)
    N = np.array([[1, -1, 0], [0, 1, -1]]).T
    rates = np.linalg.solve(N.T @ flow.E @ N, N.T @ np.diag([-13, -4, -4]) @ N)
    assert lh.poles(system)[0] == pytest.approx(np.sort(np.linalg.eigvals(rates))[::-1])


def test_a_state_that_keeps_another_offset_is_refused():
    with pytest.raises(lh.InputError, match="J x = 0.*offset="):
        channel().about([1, 1, 1])
    with pytest.raises(lh.InputError, match="J x = offset"):
        channel().about([1, 1, 1], offset=2.0)


def test_rows_that_sum_to_zero_need_offsets_that_do():
    flow = channel([[1e3, -1e3, 0], [-1e3, 1e3, 0]])
    assert lh.equilibrium(flow, offset=[2e3, -2e3]) == pytest.approx([1, -1, 0])
    with pytest.raises(lh.InputError, match="must flow out"):
        lh.equilibrium(flow, offset=[2e3, -1e3])


def test_an_offset_needs_a_constraint_of_its_size():
    with pytest.raises(lh.InputError, match="no J"):
        lh.equilibrium(channel(None), offset=1.0)
    with pytest.raises(lh.InputError, match="offset"):
        lh.equilibrium(channel(), offset=[1.0, 2.0])
