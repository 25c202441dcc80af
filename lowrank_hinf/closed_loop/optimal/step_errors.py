"""Estimates of what the time steps of a path add to the error of its objective."""

from typing import NamedTuple

import numpy as np

from ...numerics.runtime.checks import Array
from .sweeps import BoundaryProblem, Path, last_costate


class StepErrors(NamedTuple):
    """The error of the objective `by_step`, and the `pace_gain`: what running the path at another pace would save."""

    by_step: Array
    pace_gain: float


def step_errors(problem: BoundaryProblem, path: Path) -> StepErrors:
    """Estimate the errors by the dual-weighted residual (Becker and Rannacher, 2001).

    A step's error is the product of those in the state and the costate, which their jumps show, plus the error of its
    nodes in the integral of the Hamiltonian, which twice as many nodes show.

    The gain from another pace is the square of the Hamiltonian, which vanishes on an optimal path, over its parts. It
    shows what the optimiser cannot see: a gain that is nearly flat in the inputs, as from lingering at another state of
    rest.
    """
    mesh = path.mesh
    state_jumps = problem.equation.model.mass.apply(mesh.jumps(path.X, problem.start))
    costate_jumps = mesh.jumps(path.costates, last_costate(problem, path), backwards=True)
    of_jumps = np.abs(state_jumps * costate_jumps).sum(axis=0)
    on_halves = _hamiltonian(problem, path.moved(mesh.halved()))
    finer, sizes = (integrals.reshape(-1, 2).sum(axis=1) for integrals in on_halves)
    own, _ = _hamiltonian(problem, path)
    shares = np.minimum(np.abs(own) / np.maximum(sizes, np.finfo(float).tiny), 1)
    pace_gain = float(np.abs(own) @ shares) if problem.equation.a else 0.0
    return StepErrors(of_jumps + np.abs(finer - own), pace_gain)


def _hamiltonian(problem: BoundaryProblem, path: Path) -> tuple[Array, Array]:
    """Integrate the Hamiltonian over each step, and also the sizes of its parts."""
    U = problem.inputs(path)
    cost = problem.equation.running_cost(path.X, U)
    work = path.costates * problem.forces(path.X, U)
    return path.mesh.integrals(cost + work.sum(axis=0)), path.mesh.integrals(np.abs(cost) + np.abs(work).sum(axis=0))
