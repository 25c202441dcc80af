"""Your own finite-element model: z_t = Δz + 12 z - z³ + b u on an L-shaped domain, assembled with scikit-fem."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models import laplace, mass

import lowrank_hinf as lh

basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(4), skfem.ElementTriP1(), intorder=4)
free = basis.complement_dofs(basis.get_dofs())  # z = 0 on the boundary
M, K = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
B = skfem.LinearForm(lambda v, w: v * (w.x[0] < -0.5)).assemble(basis)[free]

# P evaluates z at the quadrature points, so the integrals of -z³ against the basis are -Pᵀ diag(weights) (P x)³.
weights = basis.dx.ravel()
values = np.concatenate([np.ravel(shape[0]) for shape in basis.basis])
dofs = np.repeat(basis.element_dofs.ravel(), basis.dx.shape[1])
P = sp.csr_array((values, (np.tile(np.arange(weights.size), basis.Nbfun), dofs)))[:, free]
cubic = lh.FactoredTerm(-P.T @ sp.diags_array(weights), [P, P, P])

system = lh.PolynomialSystem(12 * M - K, B, M.sum(axis=0), F={3: cubic}, E=M)
x, y = basis.doflocs[:, free]
x0 = 0.3 * np.abs(np.sin(np.pi * x) * np.sin(np.pi * y))

energy = lh.future_energy(system, degree=4, eta=1.0, backend=lh.Tucker(tol=1e-4, states=x0))
run = lh.simulate(system, x0, (0, 6), energy.controller(), rtol=1e-6)
print(energy)
print(f"predicted cost {energy(x0):.6f}, simulated cost {run.cost:.6f}")
