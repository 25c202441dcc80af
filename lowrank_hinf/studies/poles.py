"""The call that finds the rightmost poles of an open or a closed loop."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..closed_loop.robust.measuring import closed_pencil
from ..closed_loop.robust.plant import LinearSystem, for_feedthrough
from ..closed_loop.robust.result import HinfController, design_of
from ..errors import InputError, out_of_memory, warn_accuracy
from ..numerics.linalg.pencil import Pencil
from ..numerics.linalg.spectrum import rightmost
from ..numerics.runtime.checks import Array, dense, integer, real_matrix
from ..numerics.runtime.threads import own_threads
from ..plants.systems.scaling import ONE, scaled
from ..plants.systems.system import System, dynamics_of
from ..solver.energy.function import Energy
from ..solver.feedback.controller import Controller

_KINDS = "a state feedback such as energy.controller(), an H∞ controller, or the matrix K of u = K x"


def poles(
    system: System, count: int = 6, *, controller: Controller | HinfController | ArrayLike | None = None
) -> tuple[Array, Array]:
    """The rightmost poles of the linearisation at the origin, and their modes.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
        Of any size. Under a constraint, the poles are those of the states that keep it.
    count : int
        A system with fewer poles gives all that it has.
    controller : optional
        It closes the loop: a state feedback, an H∞ controller, or the (inputs, n) matrix K of ``u = K x``.

    Returns
    -------
    values : (count,) complex array
        The rightmost first. If it cannot be shown that no other pole lies further right, an `AccuracyWarning` tells
        how far from the origin they were compared.
    modes : (count, n) complex array
        Rows of unit length, with ``A v = value E v``. Those of an H∞ controller's loop are the plant's part.

    Examples
    --------
    >>> values, modes = lh.poles(lh.PolynomialSystem([[0, 1], [-5, -2]], [0, 1]))
    >>> print(values.round(6))
    [-1.+2.j -1.-2.j]
    """
    model = dynamics_of(system)
    count = integer("count", count, 1)
    model.taylor(1)  # refuses a plant that is not at rest
    with own_threads(), out_of_memory("finding the poles", "ask for fewer"):
        values, modes, radius = rightmost(_loop(system, controller), count)
    if radius < np.inf:
        warn_accuracy(
            f"these are the rightmost poles among those within {radius:.3g} of the origin, and a few beyond. Many lie "
            "close to the line of the last one, so one further out may lie further right; ask for another count"
        )
    return values, _normalised(model.scaling.states.times(modes[: model.n]).T.astype(complex))


def _loop(system: System, controller: object) -> Pencil:
    model = dynamics_of(system)
    if controller is None:
        return model.pencil()
    n, m = model.B.shape
    scaling = model.scaling
    if isinstance(controller, HinfController):
        return _loop_with_memory(system, controller)
    gain = dense(scaled(scaling.inputs.inverse, _gain(controller, n, m), scaling.states))
    return model.pencil().with_feedback(dense(model.B), np.ascontiguousarray(gain.T))


def _loop_with_memory(system: System, controller: HinfController) -> Pencil:
    """A controller that measures outputs gets those of this system, which need not be the one it was made for."""
    wiring = replace(design_of(controller).wiring, system=system)
    own = controller.system
    has_its_outputs = wiring.sensors.matrix is not None or system.outputs == own.outputs
    if own.B.shape != system.B.shape or not has_its_outputs:
        raise InputError(f"controller is that of {own!r}, and not of {system!r}")
    model = dynamics_of(system)
    Bu = model.scaling.inputs.over(dense(model.B).T).T[:, wiring.controls]
    Cy = scaled(ONE, wiring.sensor_matrix(), model.scaling.states)
    K = LinearSystem(controller.A, controller.B, controller.C, controller.D)
    return closed_pencil(model.A, model.mass, Bu, Cy, for_feedthrough(K, -wiring.feedthrough()))


def _gain(controller: object, n: int, m: int) -> Array:
    if isinstance(owner := getattr(controller, "__self__", None), Energy):  # energy.feedback
        controller = owner.controller(1)
    if isinstance(controller, Controller):
        controller = controller.jacobian(np.zeros(controller.n))
    elif callable(controller) or hasattr(controller, "start"):
        raise InputError(f"controller must be {_KINDS}, not {controller!r}")
    gain = real_matrix("controller", controller, "row")
    if gain.shape != (m, n):
        raise InputError(f"controller must take {n} states to {m} inputs, but its gain has shape {gain.shape}")
    return gain


def _normalised(modes: Array) -> Array:
    """To unit length, and with the largest entry of each row positive, so that a real pole has a real mode."""
    largest = np.take_along_axis(modes, np.abs(modes).argmax(axis=1)[:, None], axis=1)
    modes = modes / np.where(largest != 0, largest, 1.0)
    return modes / np.maximum(np.linalg.norm(modes, axis=1, keepdims=True), 1.0)
