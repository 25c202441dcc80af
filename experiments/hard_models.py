"""Models whose poles lie together, so that their own resolvent does not smooth white noise."""

import numpy as np
import scipy.sparse as sp

import lowrank_hinf as lh


def second_difference(m, insulated):
    """On m cells of the unit interval, or on its m inner nodes with zero at the ends; and their places."""
    if insulated:
        across = (sp.eye_array(m - 1, m, k=1) - sp.eye_array(m - 1, m)) * m
        return -across.T @ across, (np.arange(m) + 0.5) / m
    return sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2, np.arange(1, m + 1) / (m + 1)


def square(m, insulated):
    line, s = second_difference(m, insulated)
    return sp.kronsum(line, line), np.stack(np.meshgrid(s, s, indexing="ij"), axis=-1).reshape(-1, 2)


def bump(nodes, centre):
    return np.exp(-30 * ((nodes - centre) ** 2).sum(axis=1))


def fields(m):
    """The matrices that pick the first and the second of two fields."""
    return sp.eye_array(m, 2 * m, format="csr"), sp.eye_array(m, 2 * m, k=m, format="csr")


def fitzhugh_nagumo(m=500):
    """v_t = 0.01 v_ss + v (v - 0.1)(1 - v) - w + b u and w_t = 0.08 (v - 0.8 w), on an insulated line."""
    (laplacian, s), (v, w) = second_difference(m, True), fields(m)
    A = v.T @ (0.01 * laplacian @ v - 0.1 * v - w) + 0.08 * w.T @ (v - 0.8 * w)
    F = {2: lh.FactoredTerm(1.1 * v.T, [v, v]), 3: lh.FactoredTerm(-v.T, [v, v, v])}
    B, C = v.T @ bump(s[:, None], 0.2), np.array([bump(s[:, None], c) for c in (0.3, 0.7)]) @ v * 3 / m
    return lh.models.Model(lh.PolynomialSystem(A, B, C, F), 0.1 * v.T @ np.cos(np.pi * s), np.tile(s, 2)[:, None])


def shear_flow(m=100, viscosity=4e-3):
    """z_t + (y - ½) z_x = viscosity Δz - z³ + b u on the unit square, with z = 0 on its boundary."""
    (laplacian, nodes), identity = square(m, False), sp.eye_array(m * m, format="csr")
    slope = sp.kron(sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(m, m)) * (m + 1), sp.eye_array(m))
    A = viscosity * laplacian - sp.diags_array(nodes[:, 1] - 0.5) @ slope
    B = np.column_stack([bump(nodes, centre) for centre in ([0.3, 0.7], [0.7, 0.3])])
    C = np.array([bump(nodes, centre) for centre in ([0.7, 0.7], [0.3, 0.3], [0.5, 0.5])]) * 10 / m**2
    system = lh.PolynomialSystem(A, B, C, {3: lh.FactoredTerm(-identity, [identity] * 3)})
    return lh.models.Model(system, 0.1 * np.sin(np.pi * nodes).prod(axis=1), nodes)


def brusselator(m=60, a=1.0, b=2.1):
    """About its equilibrium on the insulated unit square, just past the Hopf point b = 1 + a²."""
    (laplacian, nodes), (p, q) = square(m, True), fields(m * m)
    A = p.T @ (0.02 * laplacian @ p + (b - 1) * p + a * a * q) + q.T @ (0.01 * laplacian @ q - b * p - a * a * q)
    F = {2: lh.FactoredTerm((p - q).T, [p, b / a * p + 2 * a * q]), 3: lh.FactoredTerm((p - q).T, [p, p, q])}
    B = p.T @ np.column_stack([bump(nodes, centre) for centre in ([0.3, 0.3], [0.7, 0.6])])
    C = np.array([bump(nodes, centre) for centre in ([0.25, 0.7], [0.7, 0.25], [0.5, 0.5])]) @ p * 10 / m**2
    return lh.models.Model(lh.PolynomialSystem(A, B, C, F), np.full(2 * m * m, 0.05), np.vstack([nodes, nodes]))


def membrane(m=30):
    """q'' + (0.3 + 0.002 K) q' + K q + q³ = b u, with K = -Δ on the unit square."""
    (laplacian, nodes), (q, v) = square(m, False), fields(m * m)
    A = q.T @ v + v.T @ (laplacian @ q - 0.3 * v + 2e-3 * laplacian @ v)
    B, C = v.T @ bump(nodes, 0.3), 10 / m**2 * bump(nodes, 0.65) @ q
    system = lh.PolynomialSystem(A, B, C, {3: lh.FactoredTerm(-v.T, [q] * 3)})
    return lh.models.Model(system, q.T @ bump(nodes, 0.3), np.vstack([nodes, nodes]))


def network(m=1000):
    """Swing equations to third order in the angles, on a ring with m / 2 random further lines."""
    rng, (angle, speed) = np.random.default_rng(0), fields(m)
    ends = np.hstack([[np.arange(m), np.roll(np.arange(m), 1)], rng.permutation(m).reshape(2, -1)])
    lines = sp.eye_array(m, format="csr")[ends[0]] - sp.eye_array(m, format="csr")[ends[1]]
    A = angle.T @ speed - speed.T @ (lines.T @ lines @ angle + 0.1 * angle + 0.5 * speed)
    F = {3: lh.FactoredTerm(speed.T @ lines.T / 6, [lines @ angle] * 3)}
    system = lh.PolynomialSystem(A, speed[:: m // 4].T, speed[m // 8 :: m // 4], F)
    return lh.models.Model(system, speed[[7]].toarray()[0], np.tile(np.arange(m), 2)[:, None])


class LowModes:
    """Normal combinations of the 16 lowest cosines or sines of the mesh, for each field by itself."""

    def __init__(self, model, insulated):
        nodes, wave = model.nodes, np.cos if insulated else np.sin
        count = len(nodes) // len(np.unique(nodes, axis=0))
        orders = np.array(list(np.ndindex((4, 4) if nodes.shape[1] == 2 else (16,)))) + (0 if insulated else 1)
        modes = wave(np.pi * orders[:, None] * nodes[: len(nodes) // count]).prod(axis=2)
        self.modes = np.kron(np.eye(count), modes / (1 + (orders**2).sum(axis=1))[:, None])

    def __call__(self, rng, count):
        return rng.standard_normal((count, len(self.modes))) @ self.modes


def finite_element_cube(points):
    """The equation of `lh.models.reaction_diffusion_3d` in trilinear elements, with their consistent mass matrix.

    The cubic term is interpolated at the nodes.
    """
    h = 1 / (points - 1)
    ends = np.concatenate([[0.5], np.ones(points - 2), [0.5]])
    beside = np.ones(points - 1)
    mass = sp.diags_array([beside, 4 * ends, beside], offsets=[-1, 0, 1]) * h / 6
    stiffness = sp.diags_array([-beside, 2 * ends, -beside], offsets=[-1, 0, 1]) / h
    plane_mass = sp.kron(mass, mass, "csr")
    plane_stiffness = sp.kron(stiffness, mass, "csr") + sp.kron(mass, stiffness, "csr")
    E = sp.kron(plane_mass, mass, "csr")
    A = sp.kron(plane_mass - plane_stiffness / 4, mass, "csr") - sp.kron(plane_mass / 4, stiffness, "csr")
    cells = lh.models.reaction_diffusion_3d(points)
    F = {3: lh.FactoredTerm(-E, [sp.eye_array(points**3)] * 3)}
    system = lh.PolynomialSystem(A, E @ cells.system.B, cells.system.C, F, E)
    return lh.models.Model(system, cells.x0, cells.nodes)
