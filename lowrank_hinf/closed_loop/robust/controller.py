"""The two calls that design a linear H∞ controller: for a generalised plant, and for a system with noisy sensors."""

import sys
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.linalg.factorization import has_few_entries
from ...numerics.linalg.riccati import SPARSE_FROM
from ...numerics.runtime.checks import MatrixLike
from ...plants.systems.polynomial_system import PolynomialSystem
from ...plants.systems.system import System
from .design import designed
from .problem import Wiring
from .result import HinfController

if TYPE_CHECKING:
    from control import StateSpace, TransferFunction


def hinfsyn(
    plant: "System | StateSpace",
    measurements: int,
    controls: int,
    gamma: float | None = None,
    *,
    order: int | None = None,
) -> HinfController:
    """A linear controller that keeps the H∞ norm of a generalised plant below gamma, which is the standard H∞ problem.

    The plant's inputs are (w, u), and its outputs (z, y). The controller takes y to u, and the norm is that from w to
    z. Nothing is added to the plant, and every block of its D may be nonzero.

    Parameters
    ----------
    plant : PolynomialSystem, NonlinearSystem or python-control's StateSpace
        With its weights, as from ``control.augw``. Only its linearisation counts. A sparse one may be of any size.
    measurements : int
        The number of its last outputs that are y.
    controls : int
        The number of its last inputs that are u.
    gamma : float, optional
        By default it is 5% above the limit, which the result has as ``report.limit``.
    order : int, optional
        By default it is the least that was found to meet gamma. It is at most the order that the plant's response has.

    Returns
    -------
    HinfController
        With an `AccuracyWarning` if its norm is above gamma, as it can be at a given `order`.

    Raises
    ------
    InputError
        If a control has no weight or a measurement no noise, at high frequencies.
    InfeasibleError
        If gamma is below the limit, a mode that does not decay is hidden, or a zero lies on the imaginary axis.

    Examples
    --------
    >>> A, B = [[0, 10, 2], [-1, 1, 0], [0, 2, -5]], [[1, 0], [0, 1], [1, 0]]
    >>> C, D = [[1, 0, 0], [0, 0, 0], [0, 1, 0]], [[0, 0], [0, 1], [2, 0]]
    >>> K = lh.hinfsyn(lh.PolynomialSystem(A, B, C, D=D), measurements=1, controls=1)
    >>> print(f"{K.report.limit:.4f}", K.gamma <= 1.05 * K.report.limit)
    9.5081 True
    """
    return designed(Wiring.of_partition(_as_system(plant), measurements, controls), gamma, order)


def hinf_controller(
    system: System,
    gamma: float | None = None,
    *,
    order: int | None = None,
    disturbances: ArrayLike | None = None,
    sensors: MatrixLike | None = None,
    noise: ArrayLike = 1.0,
) -> HinfController:
    """A linear controller from sensors that keeps the H∞ norm from (w, v) to (y, u) below gamma, on the linearisation.

    It measures ``sensors @ x + noise * v``. Its stability and its norm are measured on the full plant.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem, without a feedthrough
    gamma : float, optional
        By default it is 5% above the limit, ``smallest_gamma(system, "controller", ...)``.
    order : int, optional
        By default it is the least that was found to meet gamma. It is at most the order that the plant's response has.
    disturbances : list of inputs, optional
        These are w, and the others the controls u. By default w adds to u.
    sensors : (p, n) matrix, optional
        By default the output y is measured.
    noise : positive float or (p,) array

    Returns
    -------
    HinfController
        With an `AccuracyWarning` if its norm is above gamma, as it can be at a given `order`.

    Raises
    ------
    InfeasibleError
        If gamma is below the limit, or a mode that does not decay is hidden from the controls or the sensors.

    Examples
    --------
    >>> K = lh.hinf_controller(lh.PolynomialSystem(A=0, B=1, C=1), gamma=1.5)
    >>> print(K.report.order, K.report.limit < K.gamma < 1.5)
    1 True
    """
    return designed(Wiring.of_sensors(system, disturbances, sensors, noise), gamma, order)


def _as_system(plant: object) -> System:
    """A large `StateSpace` that is mostly zeros becomes a sparse system, as python-control has only dense ones."""
    if isinstance(plant, System):
        return plant
    control = sys.modules.get("control")  # whoever has one of its objects has imported it
    if control and isinstance(plant, control.TransferFunction):
        _require_proper(plant)
        raise InputError("plant is a transfer function; convert it with control.ss, or build it with control.augw")
    if not (control and isinstance(plant, control.StateSpace)):
        raise InputError(
            f"plant must be a PolynomialSystem, a NonlinearSystem or python-control's StateSpace, not "
            f"{type(plant).__name__}"
        )
    if plant.isdtime(strict=True):
        raise InputError("plant is in discrete time; design for the continuous plant, and then call K.sampled(period)")
    if not plant.nstates:
        raise InputError("plant has no states; give a weight a pole, or add a stable state that nothing is coupled to")
    sparse_A = sp.csr_array(plant.A)
    is_sparse_plant = plant.nstates >= SPARSE_FROM and has_few_entries(sparse_A)
    return PolynomialSystem(sparse_A if is_sparse_plant else plant.A, plant.B, plant.C, D=plant.D)


def _require_proper(plant: "TransferFunction") -> None:
    for i, j in np.ndindex(plant.noutputs, plant.ninputs):
        excess = len(plant.num[i][j]) - len(plant.den[i][j])
        if excess > 0:
            raise InputError(
                f"the plant is improper from input {j} to output {i}, as a weight is that grows without bound; give "
                f"that weight {excess} more pole(s) far above the bandwidth, each as 1/(s/1000 + 1), and convert the "
                "plant with control.ss"
            )
