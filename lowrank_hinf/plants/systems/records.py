"""A system as flat, named arrays: the layout that files and fingerprints see.

A SparseTerm X is X_rows, X_indices, X_values and X_shape, and a FactoredTerm the matrices X_L, X_P1, X_P2, ... A term
of any other kind is term1_F_Kind_field for each field of its class, with H, or G and an input, in the place of F.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import reduce
from operator import mul

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...numerics.linalg.own_solver import NAMES
from ...numerics.runtime.checks import Matrix, is_sparse, real_matrix
from ..recording.recorder import Recorder
from .polynomial_term import PolynomialTerm
from .protocol import Term, Terms
from .recorded_term import RecordedTerm
from .system import System, checked_system, other_terms, solver_name
from .terms import FactoredTerm, SparseTerm

SPARSE_TERM = ("rows", "indices", "values", "shape")
SOLVER = "lowrank_hinf_solver"  # the place of its name among `NAMES`; earlier releases pass over a number
OTHER_TERM = re.compile(r"term(\d+)_(F|H|G\d+)_(.+)")


def record_of(system: System) -> dict[str, Matrix]:
    named = {letter: getattr(checked_system(system), letter) for letter in "ABCEDJ"}
    named |= {f"{letter}{degree}": term for letter in "FGH" for degree, term in getattr(system, letter).items()}
    named["x_rest"] = system.x_rest if system.x_rest.any() else None
    if number := NAMES.index(solver_name(system)):
        named[SOLVER] = np.array(float(number))
    return flattened(named) | record_of_others(system)


def record_of_others(system: System) -> dict[str, Matrix]:
    return record_of_terms(other_terms(system))


def record_of_terms(terms: Terms[Term]) -> dict[str, Matrix]:
    F, G, H = terms
    roles = [("F", term) for term in F] + [(f"G{j}", term) for j, term in G] + [("H", term) for term in H]
    return flattened({f"term{number}_{role}": _with_plain_fields(term) for number, (role, term) in enumerate(roles, 1)})


def _with_plain_fields(term: Term) -> Term:
    if not isinstance(term, PolynomialTerm):
        return term
    recorder = Recorder(len(term.factors), points=term.points)
    product = reduce(mul, map(pow, recorder.inputs, term.powers))
    return RecordedTerm.of(term.L, sp.vstack(list(map(sp.csr_array, term.factors))), recorder, [product])


def flattened(named: Mapping[str, object]) -> dict[str, Matrix]:
    """Each term is replaced by its matrices, and None is left out."""

    def matrices(name: str, value: object) -> Iterator[tuple[str, Matrix]]:
        if isinstance(value, Term):
            for field in fields(value):
                yield from matrices(f"{name}_{type(value).__name__}_{field.name}", getattr(value, field.name))
        elif isinstance(value, FactoredTerm):
            yield from [(f"{name}_L", value.L), *((f"{name}_P{j}", P) for j, P in enumerate(value.factors, 1))]
        elif isinstance(value, SparseTerm):
            yield from ((f"{name}_{part}", np.asarray(getattr(value, part))) for part in SPARSE_TERM)
        elif value is not None:
            yield name, value

    return {key: matrix for name, value in named.items() for key, matrix in matrices(name, value)}


def others_from(record: Mapping[str, Matrix]) -> Terms[Term]:
    """The inverse of `record_of_others`. It builds only classes that exist already, and runs no foreign code."""
    grouped: dict[tuple[int, str], dict[str, Matrix]] = defaultdict(dict)
    for match in filter(None, map(OTHER_TERM.fullmatch, record)):
        grouped[int(match[1]), match[2]][match[3]] = record[match[0]]
    terms = [(role, _term_from(parts)) for (_, role), parts in sorted(grouped.items())]
    F, H = (tuple(term for role, term in terms if role == letter) for letter in "FH")
    return Terms(F, tuple((int(role[1:]), term) for role, term in terms if role[0] == "G"), H)


def _matrix(name: str, value: Matrix) -> Matrix:
    """The constants of a recorded function may be infinite, as the bounds of `numpy.clip` are."""
    return real_matrix(name, value) if is_sparse(value) else np.atleast_2d(value).astype(float, casting="same_kind")


def _term_from(record: Mapping[str, Matrix]) -> Term:
    name, parts = next(iter(record)).partition("_")[0], defaultdict[str, dict[str, Matrix]](dict)
    kinds: list[type[Term]] = [RecordedTerm, *Term.__subclasses__()]
    if (kind := {kind.__name__: kind for kind in kinds}.get(name)) is None:
        raise InputError(f"the system has a term of the unknown kind {name}; upgrade the package")
    for key, matrix in record.items():
        field, _, rest = key.removeprefix(f"{name}_").partition("_")
        parts[field][rest] = matrix
    return kind(**{field: _matrix(field, own[""]) if "" in own else _term_from(own) for field, own in parts.items()})
