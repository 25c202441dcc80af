"""A chemical reactor."""

import numpy as np
import scipy.sparse as sp

from ..numerics.runtime.checks import Array, integer
from ..numerics.runtime.memory import require
from ..plants.systems.equilibrium import equilibrium
from ..plants.systems.nonlinear_system import NonlinearSystem, PointwiseTerm
from .model import Model

_PECLET, _DAMKOHLER, _ACTIVATION, _HEAT_OF_REACTION, _COOLING = 5.0, 0.172, 25.0, 0.5, 2.5


def tubular_reactor(cells: int = 16) -> Model[NonlinearSystem]:
    """The cooled tubular reactor of Heinemann and Poore (1981), about its steady state, which is unstable.

    On [0, 1], the concentration and the temperature obey ``c_t = c_ss / 5 - c_s - r`` and
    ``T_t = T_ss / 5 - T_s + r / 2 - 2.5 (T - 1 - u)``, with Arrhenius's rate ``r = 0.172 c exp(25 - 25 / T)``. The feed
    has c = T = 1. Left alone, the reactor oscillates. The input is the rise of the wall's temperature, and the outputs
    are the mean concentration and the mean temperature.

    Parameters
    ----------
    cells : int, at least 8
        Of the finite volumes. The n = 2 cells states are the deviations of c, and then of T, from `system.x_rest`.

    Returns
    -------
    Model
    """
    require(4000 * integer("cells", cells, 8), f"a reactor of {cells} cells")
    h, identity, ones = 1 / cells, sp.eye_array(cells, format="csr"), np.ones(cells)
    # Row j is the flux through the right face of cell j, and through the last one the flow alone carries.
    upstream = np.append(np.full(cells - 1, 0.5 + 1 / (_PECLET * h)), 1.0)
    fluxes = sp.diags_array([upstream, 1 - upstream[:-1]], offsets=[0, 1])
    transport, feed = (sp.eye_array(cells, k=-1) - identity) @ fluxes / h, np.eye(1, cells)[0] / h
    A, constant = sp.block_diag([transport, transport - _COOLING * identity], "csr"), np.append(feed, feed + _COOLING)

    def rate(c: Array, T: Array) -> Array:
        return _DAMKOHLER * c * np.exp(_ACTIVATION - _ACTIVATION / T)

    picks = [sp.eye_array(cells, 2 * cells, k=k) for k in (0, cells)]
    reaction = PointwiseTerm(sp.vstack([-identity, _HEAT_OF_REACTION * identity]), rate, picks)
    plant = NonlinearSystem(
        sp.csr_array(A), np.append(0 * ones, _COOLING * ones), np.kron(np.eye(2), h * ones), terms=[reaction]
    )
    s = h * (np.arange(cells) + 0.5)
    guess = np.append(0.7 * np.exp(-2.2 * s), 1.1 + 0.08 * np.sin(np.pi * s))
    system = plant.about(equilibrium(plant, guess, constant=constant), constant=constant)
    return Model(system, np.append(0.1 * ones, -0.02 * ones), np.tile(s, 2))
