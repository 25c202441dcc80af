"""A third party's backend: the library's recursion on an explicit Kronecker matrix."""

from functools import reduce

import numpy as np

from lowrank_hinf.backends import Plan


def solve_explicitly(A, b):
    k, identity = b.degree, np.eye(len(A))
    matrix = sum(reduce(np.kron, [A if j == i else identity for j in range(k)]) for i in range(k))
    return np.linalg.solve(matrix, b.to_kron())


class Tiny:
    name = "tiny"

    def plan(self, system, degree):
        return Plan(self.name, nbytes=8 * system.n ** (2 * degree), flops=system.n ** (3 * degree))

    def solve(self, problem):
        states = np.random.default_rng(0).standard_normal((8, problem.system.n))
        return problem.measured(problem.recurse(solve_explicitly), states, tol=1e-6)
