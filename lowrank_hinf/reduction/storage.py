"""The files of a balancing and of a reduced model. docs/files.md gives the formats."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import h5py
import numpy as np

from ..files.atomic import PathLike
from ..files.hdf5 import members
from ..files.sealed import read_array, sealed_file, write_system
from ..files.sources import BALANCING, REDUCED_MODEL
from ..numerics.runtime.checks import Array
from ..numerics.tensors.indexing import packed_size
from ..numerics.tensors.polynomial_map import PolynomialMap
from ..plants.systems.system import System
from .transformation import Embedding, Transformation

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


def write_balancing(
    path: PathLike, found: Transformation, values: Array, eta: float, report: "DataclassInstance"
) -> None:
    with sealed_file(path, BALANCING, 1) as root:
        root.attrs.update(eta=eta, report=json.dumps(asdict(report)))
        root.update(sigma_squared=found.sigma_squared, hankel_values=values)
        _write_embedding(root, found.embedding)
        _write_map(root, "normal_form", found.T)


def write_reduced(
    path: PathLike,
    system: System,
    embedding: Embedding,
    report: "DataclassInstance",
    responses: dict[str, Array],
) -> None:
    with sealed_file(path, REDUCED_MODEL, 1) as root:
        root.attrs["report"] = json.dumps(asdict(report))
        write_system(root, system)
        _write_embedding(root, embedding)
        root.create_group("responses").update(responses)


def read_transformation(root: h5py.Group) -> Transformation:
    embedding, squares = read_embedding(root), read_array(members(root)["sigma_squared"])
    return Transformation(embedding, _read_map(members(root)["normal_form"], len(squares), len(squares)), squares)


def read_embedding(root: h5py.Group) -> Embedding:
    basis, test = (read_array(members(root)[name]) for name in ("basis", "test"))
    return Embedding(basis, _read_map(members(root)["manifold"], test.shape[1], basis.shape[1]), test)


def _write_embedding(root: h5py.Group, embedding: Embedding) -> None:
    root.update(basis=embedding.basis, test=embedding.test)
    _write_map(root, "manifold", embedding.x)


def _write_map(root: h5py.Group, name: str, series: PolynomialMap) -> None:
    root.create_group(name).update({str(k): np.ascontiguousarray(part) for k, part in series.parts.items()})


def _read_map(group: h5py.Group, size: int, rows: int) -> PolynomialMap:
    parts = {int(k): read_array(item) for k, item in members(group).items()}
    if any(part.shape != (packed_size(size, k), rows) for k, part in parts.items()):
        raise ValueError(f"{group.name} does not match its basis")
    return PolynomialMap(size, dict(sorted(parts.items())))
