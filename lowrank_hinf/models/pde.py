"""Discretised partial differential equations."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..numerics.runtime.checks import Matrix, integer, real_number
from ..numerics.runtime.memory import require
from ..plants.systems.polynomial_system import PolynomialSystem
from ..plants.systems.terms import FactoredTerm
from .elements import LinearElements
from .model import Model

_STRIPS = 16  # in which a large Kronecker product is formed


def heat(elements: int = 16) -> Model[PolynomialSystem]:
    """The example of Corbin and Kramer (2024): z_t = z_xx - z_x + z/8 + z³ + input on [0, 30], zero at both ends.

    Linear elements, a multiple of 4 of them, give n = elements - 1 states. Input j acts equally on the nodes of the
    closed quarter j, and C = Bᵀ. This follows the code behind the paper's table, which mirrors the paper's text.

    Parameters
    ----------
    elements : int

    Returns
    -------
    Model
    """
    if integer("elements", elements, 4) % 4:
        raise InputError(f"elements must be a multiple of 4, not {elements}")
    mesh = LinearElements(elements, 30.0, "dirichlet")
    values, _, weights, _ = mesh.quadrature(3)
    quarter, node = elements // 4, np.arange(1, elements)[:, None]
    B = ((node >= quarter * np.arange(4)) & (node <= quarter * np.arange(1, 5))) / (quarter + 1)
    cubic = FactoredTerm(values.T @ sp.diags_array(weights), [values] * 3)
    system = PolynomialSystem(mesh.mass / 8 - mesh.stiffness - mesh.convection, B, B.T, F={3: cubic}, E=mesh.mass)
    s = mesh.nodes
    return Model(system, 5e-5 * s * (s - 30) * (s - 15), s)


def burgers(elements: int = 16, viscosity: float = 0.05) -> Model[PolynomialSystem]:
    """z_t = viscosity z_xx - z z_x + input on [0, 1], zero at both ends, in n = elements - 1 linear elements' nodes.

    Four inputs act uniformly on the quarters, and the four outputs are the averages over them.

    Parameters
    ----------
    elements : int
    viscosity : float

    Returns
    -------
    Model
    """
    if real_number("viscosity", viscosity) <= 0:
        raise InputError(f"viscosity must be positive, not {viscosity}")
    mesh = LinearElements(integer("elements", elements, 2), 1.0, "dirichlet")
    values, slopes, weights, _ = mesh.quadrature(2)
    transport = FactoredTerm(slopes.T @ sp.diags_array(weights / 2), [values] * 2)  # -(z²/2)_x, by parts
    patches = mesh.patches(4)
    system = PolynomialSystem(-viscosity * mesh.stiffness, patches.T, 4 * patches, F={2: transport}, E=mesh.mass)
    s = mesh.nodes
    return Model(system, 0.1 * np.sin(np.pi * s) + 0.05 * np.sin(2 * np.pi * s), s)


def allen_cahn_2d(elements: int = 16) -> Model[PolynomialSystem]:
    """z_t = 0.25 Δz + z - z³ on the unit square, in elements × elements bilinear elements: n = (elements + 1)².

    The boundary is insulated but for the flux 0.25 ∂z/∂ν = sin(πs) u through the side y = 0. The outputs are the
    averages over a 3 × 3 grid of patches. The constant mode is unstable. `nodes` has shape (n, 2).

    Parameters
    ----------
    elements : int, along each side

    Returns
    -------
    Model
    """
    require(4000 * integer("elements", elements, 1) ** 2, f"a mesh of {elements} × {elements} elements")
    mesh = LinearElements(elements, 1.0, "neumann")
    line, _, weights, points = mesh.quadrature(3)
    mass = sp.kron(mesh.mass, mesh.mass, format="csr")
    laplacian = sp.kron(mesh.stiffness, mesh.mass, format="csr") + sp.kron(mesh.mass, mesh.stiffness, format="csr")
    tests = sp.csr_array(line.T @ sp.diags_array(weights))
    cubic = FactoredTerm(_kron(-tests, tests), [_kron(line, line)] * 3)
    B = np.kron(line.T @ (weights * np.sin(np.pi * points)), np.arange(elements + 1) == 0)
    C = 9 * np.kron(mesh.patches(3), mesh.patches(3))
    x, y = (grid.ravel() for grid in np.meshgrid(mesh.nodes, mesh.nodes, indexing="ij"))
    system = PolynomialSystem(mass - 0.25 * laplacian, B, C, F={3: cubic}, E=mass)
    return Model(system, 0.1 + 0.1 * np.cos(np.pi * x) * np.cos(np.pi * y), np.column_stack([x, y]))


def _kron(first: Matrix, second: Matrix) -> Matrix:
    """By strips of rows, since SciPy's takes five times the memory of its result."""
    strips = np.array_split(np.arange(first.shape[0]), min(first.shape[0], _STRIPS))
    return sp.vstack([sp.kron(first[rows], second, format="csr") for rows in strips], format="csr")


def reaction_diffusion_3d(elements: int = 8) -> Model[PolynomialSystem]:
    """z_t = 0.25 Δz + z - z³ + input in the insulated unit cube, by finite volumes on n = elements³ cells.

    Two inputs act through Gaussian bumps, and the eight outputs are the averages over the octants. The constant mode
    is the only unstable one. `nodes` has shape (n, 3).

    Parameters
    ----------
    elements : int, along each side

    Returns
    -------
    Model
    """
    require(1000 * integer("elements", elements, 1) ** 3, f"a mesh of {elements}³ cells")
    n, line = elements**3, sp.eye_array(elements)
    across = (sp.eye_array(elements - 1, elements, k=1) - sp.eye_array(elements - 1, elements)) * elements
    second = -across.T @ across
    laplacian = sum(reduce(sp.kron, [second if j == axis else line for j in range(3)]) for axis in range(3))
    centres = (np.arange(elements) + 0.5) / elements
    nodes = np.stack(np.meshgrid(centres, centres, centres, indexing="ij"), axis=-1).reshape(n, 3)
    bumps = np.array([[0.25, 0.3, 0.3], [0.7, 0.75, 0.6]])
    B = 10 * np.exp(-50 * ((nodes[:, None] - bumps) ** 2).sum(axis=2))
    lower = np.clip(elements / 2 - np.arange(elements), 0, 1)  # how much of each cell lies in the lower half
    C = reduce(np.kron, [np.stack([lower, 1 - lower]) * 2 / elements] * 3)
    identity = sp.eye_array(n, format="csr")
    system = PolynomialSystem(identity + 0.25 * laplacian, B, C, F={3: FactoredTerm(-identity, [identity] * 3)})
    return Model(system, 0.1 + 0.1 * np.cos(np.pi * nodes).prod(axis=1), nodes)


def kuramoto_sivashinsky(elements: int = 32, length: float = 12.0) -> Model[PolynomialSystem]:
    """z_t = -z_xx - z_xxxx - z z_x + input on a ring of this length, by central differences on n = elements points.

    Five inputs act uniformly on the fifths of the ring, and the five outputs are the averages over them. The mean is
    marginal, and the waves longer than 2π are unstable.

    Parameters
    ----------
    elements : int
    length : float

    Returns
    -------
    Model
    """
    if real_number("length", length) <= 0:
        raise InputError(f"length must be positive, not {length}")
    mesh = LinearElements(integer("elements", elements, 5), length, "periodic")
    second, first = -mesh.stiffness / mesh.h, mesh.convection / mesh.h
    transport = FactoredTerm(-first / 2, [sp.eye_array(elements)] * 2)
    patches = mesh.patches(5)
    system = PolynomialSystem(-second - second @ second, patches.T / mesh.h, patches * 5 / length, F={2: transport})
    angle = 2 * np.pi * mesh.nodes / length
    return Model(system, 0.1 * np.cos(angle) * (1 + np.sin(angle)), mesh.nodes)
