"""An energy, a controller or a system as a formula in the array operations, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..errors import InputError
from ..numerics.runtime.checks import Array
from ..numerics.tensors.symmetric import by_factor
from ..plants.recording.operations import Operations
from ..plants.systems.system import System, dynamics_of
from ..solver.energy.function import Energy
from ..solver.energy.polynomial import coefficients_of
from ..solver.feedback.controller import Controller, law_of


@dataclass(frozen=True)
class Formula:
    """``of(ops, *arguments)`` takes each argument as columns. `arguments` has their names and lengths."""

    name: str
    arguments: dict[str, int]
    output: str
    of: Callable[..., Array]


def formula_of(thing: Energy | Controller | System) -> Formula:
    if isinstance(thing, Energy):
        return Formula("energy", {"x": thing.coefficient(2).shape[0]}, "V", partial(_value, thing))
    if isinstance(thing, Controller):
        return Formula("controller", {"x": thing.n}, "u", partial(_input, thing))
    if isinstance(thing, System):
        return Formula("dynamics", {"x": thing.n, "u": thing.inputs}, "xdot", partial(_rate, thing))
    raise InputError(f"to_function takes an energy, a controller or a system, not a {type(thing).__name__}")


def _value(energy: Energy, ops: Operations, X: Array) -> Array:
    total = 0.0 * X[0]
    for factor, cores in by_factor(coefficients_of(energy)):
        Z = ops.product(factor.T, X)
        for core in cores.values():
            total = total + ops.values(core, Z) / 2
    return total


def _input(controller: Controller, ops: Operations, X: Array) -> Array:
    law = law_of(controller)
    scaling = law.equation.model.scaling
    return scaling.inputs.times(law(scaling.states.over(X), ops))


def _rate(system: System, ops: Operations, X: Array, U: Array) -> Array:
    dynamics = dynamics_of(system)
    scaling = dynamics.scaling
    states = ops.consistent(dynamics.mass, scaling.states.over(X))
    return scaling.states.times(dynamics.rate(states, scaling.inputs.over(U), ops))
