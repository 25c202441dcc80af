"""Loading and saving systems."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, ModelWarning, TooLargeError, warn
from ..numerics.linalg.own_solver import NAMES, Solver
from ..numerics.runtime.checks import Matrix, MatrixLike, is_sparse, real_matrix, vector
from ..numerics.tensors.indexing import packed_size
from ..plants.systems.equilibrium import at_equilibrium
from ..plants.systems.nonlinear_system import with_terms
from ..plants.systems.polynomial_system import PolynomialSystem, of_any_mass
from ..plants.systems.records import OTHER_TERM, SOLVER, others_from, record_of
from ..plants.systems.system import System, other_terms, resting_at, solved_by
from ..plants.systems.terms import GivenTerm, MonomialOrder, SparseTerm
from .atomic import PathLike, as_path, replacing
from .cost_variables import Weights, has_state_cost, take_weights
from .layout import as_arrays, regrouped
from .leftovers import leftover_warning
from .matlab_writer import write_mat
from .naming import COST_ROLES, TERM, Names, Naming, checked_names
from .shapes import assign_by_shape
from .sources import REDUCED_MODEL, format_of, open_variables
from .structs import unpack_struct
from .variables import Variable, entries_of

Given: TypeAlias = MatrixLike | Callable[[int], Matrix]  # a B or a C, or how to read one for n states
_FREE_SIZE = 10**6  # a declared dimension above this must be backed by stored entries
# From format 2 on, A has another name, so that a reader of format 1 refuses the file.
_NEWEST, _FORMAT, _CONSTRAINED_A = 3, "lowrank_hinf_format", "A_constrained"


@dataclass(frozen=True, eq=False)
class Loaded:
    """`used` gives each variable's role, and `unused` each other variable's shape."""

    system: System
    weights: Weights | None
    used: dict[str, str]
    unused: dict[str, str]
    warning: str | None


def load_system(
    path: PathLike | Sequence[PathLike],
    names: Mapping[str, str | None] | None = None,
    *,
    B: MatrixLike | Literal["identity"] | None = None,
    C: MatrixLike | Literal["identity"] | None = None,
    monomials: MonomialOrder | None = None,
) -> System:
    """Read a system from a MATLAB file (v4 to v7.3), an .npz file, Matrix Market files, or a saved reduced model.

    It understands the cell arrays f, g, h and the matrices A, B, C, D, E or M, J, F2, ..., G1, ..., H2, ..., and for a
    structure M, D, K, in either letter case and also inside a struct. Another variable whose shape could make it part
    of the model earns a `ModelWarning`. So does a singular E, as `PolynomialSystem.from_descriptor` then changes the
    states.

    Parameters
    ----------
    path : a file; for Matrix Market also a folder, the common start of the names, or a list of files
    names : dict, optional
        From role to variable, such as ``{"F2": "H", "C": "Cv"}``. ``{"H": None}`` ignores the variable H. With the role
        "constant", the system is that about the equilibrium which the variable of the role "x_rest", or zero, leads to.
    B, C : matrix or "identity", optional
        Supplies a matrix that the file lacks, or replaces the file's.
    monomials : "lexicographic" or "colexicographic", optional
        The order of the columns in terms that have one for each distinct monomial; see `SparseTerm.from_monomials`.

    Returns
    -------
    PolynomialSystem
    """
    return load_model(path, names, {"B": B, "C": C}, monomials).system


def load_model(
    path: PathLike | Sequence[PathLike],
    names: Names | None,
    given: Mapping[str, Given | None],
    monomials: MonomialOrder | None = None,
    cost: Literal["none", "from the file", "Q is given"] = "none",
) -> Loaded:
    options = checked_names(names), {role: value for role, value in given.items() if value is not None}, monomials, cost
    if not isinstance(path, list | tuple) and as_path(path).is_file() and format_of(as_path(path)) == REDUCED_MODEL:
        from .sealed import opened, stored_variables

        with opened(as_path(path), REDUCED_MODEL) as root:
            loaded = _model_from(stored_variables(root), *options)
    else:
        with open_variables(path) as variables:
            loaded = _model_from(variables, *options)
    if loaded.warning:
        warn(loaded.warning, ModelWarning)
    return loaded


def system_from(variables: dict[str, Variable]) -> System:
    """From the variables of its record."""
    return _model_from(variables, {}, {}, None, "none").system


def _model_from(
    variables: dict[str, Variable],
    names: Names,
    given: Mapping[str, Given],
    monomials: MonomialOrder | None,
    cost: str,
) -> Loaded:
    free = _of_own_format(unpack_struct(_of_own_format(regrouped(variables)), names))
    others = {name: free.pop(name).load() for name in list(free) if OTHER_TERM.fullmatch(name)}
    solver = _stored_solver(free.pop(SOLVER, None))
    naming = Naming(free, names, {role: _supplier(role, value) for role, value in given.items()})
    naming.take_cells()
    needs_no_output = cost == "Q is given" or (cost != "none" and has_state_cost(naming))
    if needs_no_output and "C" not in naming.roles and not {"C", "c"} & naming.free.keys():
        naming.supplied = {**naming.supplied, "C": _supplier("C", "identity")}
    second_order = naming.is_second_order
    size = naming.take_second_order() if second_order else naming.take_first_order()
    n = size * (1 + second_order)
    weights = None if cost == "none" else take_weights(naming, n, naming.ports(size)[0])
    naming.take_terms(size, "F" if second_order else "FGH")
    if not second_order:
        assign_by_shape(naming, n, monomials is not None)
    if (x_rest := naming.free.get("x_rest")) and x_rest.kind == "matrix" and np.prod(x_rest.shape) == n:
        naming.take("X_REST", ["X_REST"], lambda shape: True)
    roles = {role: v for role, v in naming.roles.items() if v is not None and role not in COST_ROLES}
    system = _built(roles, size, second_order, monomials)
    if others:
        _require_backed(others, max(others, key=lambda name: others[name].size))
        system = with_terms(system, others_from(others))
    system = system if solver == "auto" else solved_by(system, solver)
    unused = {name: v.describe() for name, v in (naming.free | naming.dismissed).items()}
    leftovers = leftover_warning(naming.free, (size, n) if second_order else (n,))
    warning = ". ".join(filter(None, [*naming.doubts, leftovers])) or None
    return Loaded(
        system, weights, {name: _shown(role, second_order) for name, role in naming.used.items()}, unused, warning
    )


def _stored_solver(variable: Variable | None) -> Solver:
    """One that a later release has added counts as "auto", as no result depends on it."""
    number = np.ravel(variable.load()) if variable is not None and variable.kind == "matrix" else ()
    return next((name for place, name in enumerate(NAMES) if np.array_equal(number, [place])), "auto")


def _shown(role: str, second_order: bool) -> str:
    return "M" if role == "E" and second_order else role.lower() if role in ("CONSTANT", "X_REST") else role


def _built(roles: dict[str, Variable], size: int, second_order: bool, monomials: MonomialOrder | None) -> System:
    if "D" in roles and not entries_of(roles["D"]).count_nonzero():
        del roles["D"]
    values = {role: variable.load() for role, variable in roles.items()}
    _require_backed(values, "K" if second_order else "A")
    widths = (size, 2 * size) if second_order else (size,)
    if size > 1:  # a vector may have been saved either way up, and a constraint as its transpose
        values["B"] = values["B"].T if values["B"].shape == (1, size) else values["B"]
        values["C"] = values["C"].T if values["C"].shape in [(w, 1) for w in widths] else values["C"]
        if "J" in values and values["J"].shape[0] == size > values["J"].shape[-1]:
            values["J"] = values["J"].T
    terms: dict[str, dict[int, GivenTerm]] = {letter: {} for letter in "FGH"}
    for role in filter(TERM.fullmatch, values):
        terms[role[0]][int(role[1:])] = (
            values[role] if role[0] == "G" else _in_order(values[role], int(role[1:]), widths, monomials)
        )
    if second_order:
        if others := sorted({*values} - {"E", "D", "K", "B", "C", "X_REST", *(f"F{p}" for p in terms["F"])}):
            raise InputError(f"a model of second order has no role {others[0]}; build it with from_second_order")
        system = PolynomialSystem.from_second_order(
            values["E"], values.get("D"), values["K"], values["B"], values["C"], terms["F"]
        )
    else:
        parts: dict[str, GivenTerm] = {name: terms.get(name, values.get(name)) for name in "ABCFEGHD"}
        if {"J", "CONSTANT", "X_REST"} & values.keys():  # these belong to the states as they are
            system = PolynomialSystem(**parts, J=values.get("J"))
        else:
            system = of_any_mass(**parts)
    if "CONSTANT" in values:
        return at_equilibrium(system, values["CONSTANT"], values.get("X_REST"))
    return resting_at(system, vector("x_rest", values.get("X_REST"), system.n))


def _in_order(term: GivenTerm, degree: int, widths: tuple[int, ...], monomials: MonomialOrder | None) -> GivenTerm:
    for n in widths if monomials and (is_sparse(term) or isinstance(term, np.ndarray)) else ():
        if monomials and len(term.shape) == 2 and term.shape[1] == packed_size(n, degree):
            return SparseTerm.from_monomials(term, n, degree, monomials)
    return term


def _of_own_format(variables: dict[str, Variable]) -> dict[str, Variable]:
    if _FORMAT not in variables:
        return variables
    if (version := int(np.ravel(variables[_FORMAT].load())[0])) > _NEWEST:
        raise InputError(f"the system file has format version {version}, newer than {_NEWEST}; upgrade the package")
    return {"A" if name == _CONSTRAINED_A else name: v for name, v in variables.items() if name != _FORMAT}


def save_system(system: System, path: PathLike) -> None:
    """Write a system atomically, with every term in the form that it has.

    Parameters
    ----------
    system : PolynomialSystem or NonlinearSystem
    path : the name of a .npz or .mat file
    """
    suffix = as_path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"path must end in .npz or .mat, not {suffix!r}")
    # MATLAB stores a pointer for each column, which a wide Kronecker matrix cannot afford.
    arrays = as_arrays(
        record_of(system), lambda matrix: suffix == ".mat" and matrix.shape[1] <= _FREE_SIZE + 4 * matrix.nnz
    )
    if (version := 3 if any(other_terms(system)) else 1 if system.J is None else 2) > 1:
        arrays = {_CONSTRAINED_A + name[1:] if name[0] == "A" else name: array for name, array in arrays.items()}
        arrays[_FORMAT] = np.array(float(version))
    if suffix == ".mat":
        write_mat(path, arrays, "save it as .npz")
    else:
        with replacing(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]  # no matrix is named allow_pickle


def _supplier(role: str, value: Given) -> Callable[[int], Variable]:
    """A function from n to the variable, as the identity's size is known only once A is found."""
    if isinstance(value, str) and value == "identity":
        return lambda n: Variable("matrix", (n, n), lambda: sp.dia_array((np.broadcast_to(1.0, (1, n)), [0]), (n, n)))
    if callable(value):
        return lambda n: Variable.holding(value(n))
    matrix = real_matrix(role, value, "column" if role == "B" else "row")
    return lambda n: Variable.holding(matrix)


def _require_backed(values: dict[str, Matrix], main: str) -> None:
    """Sparse storage costs memory for each row, however few entries a file holds."""
    stored = values[main].size  # which for a sparse matrix is the number of its stored entries
    for role, value in values.items():
        if is_sparse(value):
            size = value.shape[0] if role[0] in "FGH" else max(value.shape)
            if size > _FREE_SIZE + 10 * stored:
                raise TooLargeError(
                    f"{role} declares the size {value.shape[0]} × {value.shape[1]}, but {main} holds only {stored} "
                    "entries; the file is damaged, or far larger than memory should be asked to hold"
                )
