"""The terms of the deviations from an equilibrium."""

from collections import defaultdict
from dataclasses import replace

import scipy.sparse as sp

from ..runtime.checks import Array
from .polynomial_term import PolynomialTerm
from .protocol import Term, Terms
from .term_sums import Part, summed_term
from .terms import GivenTerm


def shifted_terms(terms: Terms[Term], x: Array, u: Array) -> Terms[Term]:
    """In x - x_rest and u - u_rest. An input that is held makes the terms of g part of the drift too."""
    F, H = (tuple(term.shifted(x, flat=True) for term in own) for own in (terms.F, terms.H))
    held = tuple(
        term.shifted(x, flat=True).projected(u[j] * sp.eye_array(len(x), format="csr"), None)
        for j, term in terms.G
        if u[j]
    )
    return Terms(F + held, tuple((j, term.shifted(x, flat=False)) for j, term in terms.G), H)


def shifted_polynomials(
    terms: Terms[PolynomialTerm], given: dict[str, dict[int, GivenTerm]], x: Array, u: Array
) -> dict[str, dict[int, GivenTerm]]:
    """The same for polynomial terms, in the forms in which they were `given`."""
    parts: dict[tuple[str, int], list[Part]] = defaultdict(list)
    for letter, own in (("F", terms.F), ("H", terms.H)):
        for term in own:
            for shifted in term.about(x):
                parts[letter, shifted.degree].append(Part(shifted, given[letter][term.degree], None))
    for j, term in terms.G:
        for shifted in term.about(x):
            parts["G", shifted.degree].append(Part(shifted, origin := given["G"][term.degree], j))
            if u[j]:
                parts["F", shifted.degree].append(Part(replace(shifted, L=u[j] * shifted.L), origin, None))
    moved: dict[str, dict[int, GivenTerm]] = {letter: {} for letter in "FGH"}
    for (letter, k), summands in parts.items():
        if k > 1 or letter == "G":
            unchanged = all(part.origin is given[letter].get(k) for part in summands)
            moved[letter][k] = given[letter][k] if unchanged else summed_term(summands, len(u))
    return moved
