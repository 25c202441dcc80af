"""The energy file. docs/files.md gives the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import TypeAlias

import h5py
import numpy as np

from ...files.atomic import PathLike
from ...files.hdf5 import members
from ...files.layout import as_arrays, regrouped
from ...files.sealed import (
    note_sparse_core,
    opened,
    read_array,
    sealed_file,
    stored_variables,
    with_stored_ports,
    write_system,
)
from ...files.sources import ENERGY
from ...files.system_file import system_from
from ...numerics.runtime.checks import MOST_DEGREE, Array
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.packed import PackedCore
from ...numerics.tensors.sparse_core import SparseCore
from ...numerics.tensors.symmetric import Core, SymmetricTensor, parts, zero_tensor
from ...numerics.tensors.train_core import TrainCore
from ...plants.systems.records import flattened
from ...plants.systems.system import other_terms
from ..hjb.equation import Equation
from ..hjb.report import Reason, Report, Scope, sizes_of
from ..hjb.running_cost import RunningCost
from ..hjb.targets import checked_targets

Reach: TypeAlias = tuple[Array, Report]  # the matrix and the report of a reach energy, which rests on the file's dual


def write_energy(
    path: PathLike,
    equation: Equation,
    coefficients: Mapping[int, SymmetricTensor],
    report: Report,
    reach: Reach | None = None,
) -> None:
    version = 4 if equation.is_game else 3 if any(other_terms(equation.system)) else 2 if equation.is_general else 1
    with sealed_file(path, ENERGY, version) as root:
        write_energy_to(root, equation, coefficients, report)
        if reach is not None:
            root["reach/of"] = reach[0]
            _write_report(root["reach"], reach[1])


def read_energy(path: PathLike) -> tuple[Equation, dict[int, SymmetricTensor], Report, Reach | None]:
    with opened(path, ENERGY) as root:
        return energy_from(root)


def _write_report(group: h5py.Group, report: Report) -> None:
    """The scope and the reason stand apart, as version 0.2 refuses a report with keys that it does not know."""
    facts = {key: value for key, value in asdict(report).items() if key not in sizes_of({})}
    group.attrs.update(scope=str(facts.pop("scope")), stop=str(facts.pop("stop") or ""), report=json.dumps(facts))


def _report(group: h5py.Group, coefficients: Mapping[int, SymmetricTensor]) -> Report:
    facts = json.loads(group.attrs["report"])
    facts["scope"] = Scope(group.attrs["scope"]) if "scope" in group.attrs else _earlier_scope(facts["states"])
    facts["stop"] = Reason(stop) if (stop := group.attrs.get("stop")) else None
    for key in ("errors", "feedback_errors"):
        facts[key] = {int(k): float(error) for k, error in facts[key].items()}
    if len(facts["errors"]) != len(coefficients):
        raise ValueError("its report does not match its degree")
    return Report(**facts, **sizes_of(coefficients))


def _earlier_scope(states: str) -> Scope:
    """Up to version 0.2 it was only in words."""
    if states in ("all states", "all values"):
        return Scope.ALL
    return Scope.DRAWN if states.startswith(("the default", "fresh draws", "the values that noise")) else Scope.GIVEN


def write_energy_to(
    root: h5py.Group, equation: Equation, coefficients: Mapping[int, SymmetricTensor], report: Report
) -> None:
    root.attrs.update(kind=equation.kind, eta=equation.eta, degree=max(coefficients))
    _write_report(root, report)
    write_system(root, equation.system)
    if equation.has_weights:
        cost = equation.weights
        controls = equation.players > 0
        named = {"Q": cost.Q, "R": None if cost.R is None else cost.R[controls][:, controls]}
        named["N"] = None if cost.N is None else cost.N[:, controls]
        if equation.is_game:
            root.attrs.update(disturbances=cost.disturbances, gamma=cost.gamma)
        named |= {f"{letter}{k}": term for letter in "qr" for k, term in getattr(cost, letter).items()}
        root.create_group("cost").update(as_arrays(flattened(named)))
    root.create_group("coefficients")
    root.create_group("factors")
    numbers: dict[int, int] = {}
    for k in (k for k, rank in report.ranks.items() if rank):
        core, factor = parts(coefficients[k])
        if id(factor) not in numbers:
            numbers[id(factor)] = len(numbers)
            root[f"factors/{numbers[id(factor)]}"] = factor
        group = root.create_group(f"coefficients/{k}")
        group.attrs["factor"] = numbers[id(factor)]
        if isinstance(core, TrainCore):
            group.attrs["rounding"] = core.tol
            for j, block in enumerate(core.train):
                group[f"train{j}"] = block
        elif isinstance(core, SparseCore):
            group.update(indices=core.indices, values=core.coefficients)
            note_sparse_core(root)
        else:
            group["packed"] = core.data


def _equation(root: h5py.Group) -> Equation:
    system = with_stored_ports(root, system_from(stored_variables(root)))
    if root.attrs["kind"] != "regulator":
        return Equation.checked(system, root.attrs["kind"], root.attrs["eta"], None)
    values = {name: variable.load() for name, variable in regrouped(stored_variables(root, "cost")).items()}
    q, r = ({int(name[1:]): term for name, term in values.items() if name[0] == letter} for letter in "qr")
    cost = RunningCost.checked(
        system,
        values.get("Q"),
        values.get("R"),
        values.get("N"),
        q,
        r,
        root.attrs.get("disturbances"),
        root.attrs.get("gamma"),
    )
    return Equation.of_regulator(system, cost)


def energy_from(root: h5py.Group) -> tuple[Equation, dict[int, SymmetricTensor], Report, Reach | None]:
    groups, degree = members(root), int(root.attrs["degree"])
    equation = _equation(root)
    if not 2 <= degree <= MOST_DEGREE:
        raise ValueError(f"its degree is {degree}")
    factors = {name: read_array(item) for name, item in members(groups["factors"]).items()}
    stored, n = members(groups["coefficients"]), equation.system.n
    coefficients = {k: zero_tensor(n, k) for k in range(2, degree + 1)}
    for k in (k for k in coefficients if str(k) in stored):
        factor = factors[str(stored[str(k)].attrs["factor"])]
        if factor.ndim != 2 or len(factor) != n:
            raise ValueError(f"the factor of degree {k} does not match the system")
        coefficients[k] = SymmetricTensor(_core(stored[str(k)], k, factor.shape[1]), factor)
    reach = None
    if "reach" in groups:
        L = checked_targets(read_array(members(groups["reach"])["of"]), equation.model)
        reach = L, _report(groups["reach"], coefficients)
    return equation, coefficients, _report(root, coefficients), reach


def _core(group: h5py.Group, k: int, rank: int) -> Core:
    """The compiled kernels check no bounds, so the shapes and the indices are checked here."""
    arrays = {name: read_array(item) for name, item in members(group).items()}
    if "packed" in arrays:
        if arrays["packed"].shape == (packed_size(rank, k),):
            return PackedCore(arrays["packed"], rank, k)
    elif "indices" in arrays:
        indices, values = arrays["indices"], arrays["values"]
        if values.ndim == 1 and indices.shape == (len(values), k) and _are_sorted_indices(indices, rank):
            return SparseCore(indices.astype(np.min_scalar_type(rank - 1)), values, rank)
    else:
        train = [arrays[f"train{j}"] for j in range(k)]
        bonds = [1, *(np.shape(block)[-1] for block in train[:-1]), 1]
        if all(block.shape == (bonds[j], rank, bonds[j + 1]) for j, block in enumerate(train)):
            return TrainCore(train, float(group.attrs["rounding"]))
    raise ValueError(f"the core of degree {k} does not match its factor")


def _are_sorted_indices(indices: Array, rank: int) -> bool:
    is_inside = (indices >= 0) & (indices < rank) & (indices == np.round(indices))
    return bool(is_inside.all() and (np.diff(indices, axis=1) >= 0).all())
