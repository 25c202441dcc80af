"""The generalised plant of H∞ control, and its loop with a linear controller.

    E x' = A x + B_w w + B_u u,    z = C_z x + D_zw w + D_zu u,    y = C_y x + D_yw w + D_yu u

The controller takes the measurements y to the controls u, and is to keep the gain from w to z small. Inputs and outputs
are in the user's units, as that gain is.

D_yu only passes the controller's own output back to it, so the controller can subtract that. Every design is therefore
for the plant without D_yu, and `for_feedthrough` turns its result into the controller of the plant as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...numerics.linalg.norm import stable_norm
from ...numerics.runtime.checks import Array, Matrix, is_sparse


class LinearSystem(NamedTuple):
    """The small system x' = A x + B u, with the output C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    def norm(self, most: float = np.inf) -> float:
        """Give the H∞ norm, which is infinite unless it is stable. Above the `most`, it is only a lower bound."""
        return stable_norm(self.A, self.B, self.C, self.D, most)

    def gains(self, frequencies: Array) -> Array:
        """Give the largest singular value of the response at each angular frequency."""
        states = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(self.A)) - self.A, self.B + 0j)
        return np.linalg.norm(self.C @ states + self.D, 2, axis=(1, 2))

    def projected(self, V: Array, W: Array) -> "LinearSystem":
        return LinearSystem(W.T @ self.A @ V, W.T @ self.B, self.C @ V, self.D)

    def after(self, matrix: Array) -> "LinearSystem":
        """Give the system whose input passes through this matrix first."""
        return self._replace(B=self.B @ matrix, D=self.D @ matrix)


class GeneralisedPlant(NamedTuple):
    """The matrices of the plant, but for E. A small plant has none, and is dense."""

    A: Matrix
    Bw: Array
    Bu: Array
    Cz: Matrix
    Cy: Matrix
    Dzw: Matrix
    Dzu: Array
    Dyw: Array
    Dyu: Array

    @classmethod
    def with_noise_and_effort(cls, A: Matrix, Bw: Array, Bu: Array, C: Matrix, S: Matrix) -> "GeneralisedPlant":
        """Give the plant of `hinf_controller`: its disturbances are (w, v), z is (C x, u), and y is S x + v."""
        n, controls = Bu.shape
        outputs = C.shape[0]
        sensors = S.shape[0]
        disturbances = Bw.shape[1]
        zeros, stacked = (sp.csr_array, sp.vstack) if is_sparse(C) else (np.zeros, np.vstack)
        return cls(
            A=A,
            Bw=np.hstack([Bw, np.zeros((n, sensors))]),
            Bu=Bu,
            Cz=stacked([C, zeros((controls, n))]),
            Cy=S,
            Dzw=zeros((outputs + controls, disturbances + sensors)),
            Dzu=np.eye(outputs + controls, controls, -outputs),
            Dyw=np.eye(sensors, disturbances + sensors, disturbances),
            Dyu=np.zeros((sensors, controls)),
        )

    @property
    def T(self) -> "GeneralisedPlant":
        """The transposed plant, whose state feedback is this one's estimator."""
        return GeneralisedPlant(
            A=self.A.T,
            Bw=self.Cz.T,
            Bu=self.Cy.T,
            Cz=self.Bw.T,
            Cy=self.Bu.T,
            Dzw=self.Dzw.T,
            Dzu=self.Dyw.T,
            Dyw=self.Dzu.T,
            Dyu=self.Dyu.T,
        )

    @property
    def open_loop(self) -> LinearSystem:
        """From w to z, for a small plant."""
        return LinearSystem(self.A, self.Bw, self.Cz, self.Dzw)

    def closed_loop(self, K: LinearSystem) -> LinearSystem:
        """Give the loop from w to z of a small plant without its D_yu."""
        return LinearSystem(
            A=np.block([[self.A + self.Bu @ K.D @ self.Cy, self.Bu @ K.C], [K.B @ self.Cy, K.A]]),
            B=self.closed_inputs(K),
            C=np.hstack([self.Cz + self.Dzu @ K.D @ self.Cy, self.Dzu @ K.C]),
            D=self.Dzw + self.Dzu @ K.D @ self.Dyw,
        )

    def closed_inputs(self, K: LinearSystem) -> Array:
        """Give the matrix by which w enters that loop, for a plant of any size."""
        return np.vstack([self.Bw + self.Bu @ (K.D @ self.Dyw), K.B @ self.Dyw])


def for_feedthrough(K: LinearSystem, Dyu: Array) -> LinearSystem:
    """Give the controller that applies K to y - D_yu u. With -D_yu in the place of D_yu, it undoes that."""
    if not Dyu.any():
        return K
    algebraic_loop = np.eye(len(K.D)) + K.D @ Dyu
    C = np.linalg.solve(algebraic_loop, K.C)
    D = np.linalg.solve(algebraic_loop, K.D)
    return LinearSystem(K.A - K.B @ Dyu @ C, K.B - K.B @ Dyu @ D, C, D)
