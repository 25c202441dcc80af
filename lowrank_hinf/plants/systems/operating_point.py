"""A system about a state: the terms of the deviations from it, and their linear part."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.runtime.checks import Array, Matrix
from .dynamics import Dynamics
from .polynomial_term import PolynomialTerm
from .protocol import Term, Terms
from .term_sums import Part, summed_term
from .terms import GivenTerm

ROUNDED_SUM = 1e-14  # of a row of A: what rounding may leave of f at an equilibrium, as it does of sin π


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


def at_origin(
    field: Dynamics, polynomials: Terms[PolynomialTerm], others: Terms[Term], as_written: bool
) -> tuple[Dynamics, Terms[Term]]:
    """A linear part with these terms, and the `others` once what is linear in them has joined that part.

    If the origin is no state of rest, all stays as it is, and the result has a `fault`. Terms that are
    `as_written` by a user are shifted even if they are flat, which keeps them from cancelling near the origin.
    """
    whole, own = replace(field, terms=others.joined(*polynomials)), replace(field, terms=others)
    if not any(others):
        return whole, others
    x, u = np.zeros(field.n), np.zeros(field.B.shape[1])
    with np.errstate(all="ignore"):
        A, B, C = own.jacobian(x, u), own.input_matrix(x), own.output_jacobian(x)
        rate, output = own.forces(x[:, None], u[:, None])[:, 0], own.outputs(x[:, None], None)[:, 0]
        if fault := _fault(A, B, C, rate, output):
            return replace(whole, fault=f"{fault}; use plant.about(lh.equilibrium(plant, guess, u), u)"), others
    gained = (abs(new - old).max() for new, old in zip((A, B, C), (field.A, field.B, field.C), strict=True))
    if as_written or rate.any() or output.any() or any(gained):
        others = shifted_terms(others, x, u)
    return replace(field, A=A, B=B, C=C, terms=others.joined(*polynomials)), others


def _fault(A: Matrix, B: Matrix, C: Matrix, rate: Array, output: Array) -> str | None:
    if not all(np.isfinite(abs(part).sum()) for part in (A, B, C, rate, output)):
        return "the plant has a pole or a kink at the origin, or is not defined there, and so has no Taylor series"
    for name, values, jacobian in (("rate", rate, A), ("output", output, C)):
        if (off := np.abs(values) > ROUNDED_SUM * abs(jacobian).sum(axis=1)).any():
            entry = f"{name}[{off.argmax()}] is {values[off][0]:.3g}"
            return f"a series needs the origin to be at rest with no output, but the plant's {entry} there"
    return None


def linearised_at(field: Dynamics, x: Array, u: Array) -> Dynamics:
    """The same f and g, with their Jacobian at x in the place of A. That shows the scales where the origin does not."""
    with np.errstate(all="ignore"):
        A, rate = field.jacobian(x, u), field.forces(x[:, None], u[:, None])
    if not np.isfinite(abs(A).sum() + np.abs(rate).sum()):
        state = np.array2string(x, precision=3, threshold=6)
        raise InputError(f"the plant or its Jacobian is not defined at the state {state}; give one within its domain")
    rest = PolynomialTerm(field.A - A, (sp.eye_array(field.n, format="csr"),), (1,))
    return replace(
        field, A=A, terms=field.terms.joined((rest,), (), ()), fault=field.fault or "it is linearised elsewhere"
    )
