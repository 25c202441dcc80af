"""The system of the deviations from an equilibrium."""

from collections import defaultdict
from dataclasses import replace

import scipy.sparse as sp

from ..runtime.checks import Array, Matrix, dense
from ..tensors.factored import FactoredMap
from .dynamics import Dynamics
from .term_sums import Part, summed_term
from .terms import Term


def deviations(
    dynamics: Dynamics, terms: dict[str, dict[int, Term]], x: Array, u: Array
) -> tuple[Matrix, Matrix, Matrix, dict[str, dict[int, Term]]]:
    """A, B, C and the terms of the system in x - x_rest and u - u_rest."""
    parts: dict[tuple[str, int], list[Part]] = defaultdict(list)
    for letter, maps in (("F", dynamics.F), ("H", dynamics.H)):
        for p, term in maps.items():
            for shifted in term.shifted(x):
                parts[letter, shifted.degree].append(Part(shifted, terms[letter][p], None))
    for q, by_input in dynamics.G.items():
        for j, term in by_input.items():
            for shifted in term.shifted(x):
                parts["G", shifted.degree].append(Part(shifted, terms["G"][q], j))
                if u[j]:
                    parts["F", shifted.degree].append(Part(_times(shifted, u[j]), terms["G"][q], None))
    moved: dict[str, dict[int, Term]] = {letter: {} for letter in "FGH"}
    for (letter, k), summands in parts.items():
        if k > 1 or letter == "G":
            unchanged = all(part.origin is terms[letter].get(k) for part in summands)
            moved[letter][k] = terms[letter][k] if unchanged else summed_term(summands, len(u))
    slopes = (term.jacobian(x) for term in dynamics.H.values())
    C = sum((sp.csr_array(slope) if sp.issparse(dynamics.C) else dense(slope) for slope in slopes), dynamics.C)
    return dynamics.jacobian(x, u), dynamics.g_matrix(x), C, moved


def _times(term: FactoredMap, weight: float) -> FactoredMap:
    return replace(term, L=weight * term.L)
