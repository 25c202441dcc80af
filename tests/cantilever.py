"""The von Kármán cantilever of Corbin and Kramer (2024), whose rates span twelve decades on a fine mesh."""

import numpy as np
import scipy.sparse as sp

import lowrank_hinf as lh

EA = 2.1e10
EI = 2.1e9
DENSITY = 800.0  # mass a length


class Cantilever:
    """The strain energy is ½ ∫ EA (u' + w'²/2)² + EI w''² on (0, 1). Each free node has u, w and w'.

    The output is the w of the tip.
    """

    def __init__(self, elements, damping=1e-5):
        h = 1 / elements
        t, weights = np.polynomial.legendre.leggauss(5)
        t = (t + 1) / 2
        weights = sp.diags_array(np.tile(weights * h / 2, elements))
        zero = 0 * t

        def at_points(*shapes):
            rows = np.zeros((elements, len(t), 3 * elements + 3))
            for element in range(elements):
                rows[element, :, 3 * element : 3 * element + 6] = np.transpose(shapes)
            return sp.csr_array(rows.reshape(-1, rows.shape[2])[:, 3:])

        u = at_points(1 - t, zero, zero, t, zero, zero)
        du = at_points(zero - 1 / h, zero, zero, zero + 1 / h, zero, zero)
        w = at_points(
            zero, 1 - 3 * t**2 + 2 * t**3, h * t * (1 - t) ** 2, zero, 3 * t**2 - 2 * t**3, h * t**2 * (t - 1)
        )
        dw = at_points(zero, 6 * t * (t - 1) / h, (1 - t) * (1 - 3 * t), zero, 6 * t * (1 - t) / h, t * (3 * t - 2))
        ddw = at_points(zero, (12 * t - 6) / h**2, (6 * t - 4) / h, zero, (6 - 12 * t) / h**2, (6 * t - 2) / h)
        self.damping = damping
        self.M = DENSITY * (u.T @ weights @ u + w.T @ weights @ w)
        self.K = EA * du.T @ weights @ du + EI * ddw.T @ weights @ ddw
        self.C = np.eye(1, 3 * elements, 3 * elements - 2)
        self.forces = {
            2: lh.FactoredTerm(
                -EA * sp.hstack([du.T @ weights / 2, dw.T @ weights]), [sp.vstack([dw, du]), sp.vstack([dw, dw])]
            ),
            3: lh.FactoredTerm(-EA * dw.T @ weights / 2, [dw] * 3),
        }
        self.system = lh.PolynomialSystem.from_second_order(
            self.M, damping * (self.M + self.K), self.K, self.C.T, self.C, self.forces
        )
        s = h * np.arange(1, elements + 1)
        self.state = np.concatenate([np.column_stack([s, s, 0 * s]).ravel() / 100, np.zeros(3 * elements)])
