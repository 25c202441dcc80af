"""What was released keeps working: every name, argument and flag, and every stored file."""

import json
import shutil

import numpy as np
import pytest
import samples
from support import ROOT
from surface import command_surface, python_surface

import lowrank_hinf as lh

DATA = ROOT / "tests/data"
RELEASES = sorted(DATA.glob("surface_*.json"))
SAMPLES = sorted(path for path in DATA.glob("files_*/*.*") if path.name != "values.json")


def breaks(released, current):
    """Why a call written for the `released` parameters could fail or change its meaning, if it could."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            return f"{name} is gone"
        if kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            return f"{name} has moved"
        if default is not None and now[name][2] != default:
            return f"{name} has another default"
    added = [name for name, _, default in current if default is None and name not in [p[0] for p in released]]
    return f"{added} must now be given" if added else None


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_still_fits(release):
    current, faults = python_surface() | command_surface(), {}
    for name, released in json.loads(release.read_text()).items():
        if name not in current:
            faults[name] = "it is gone"
        elif isinstance(released, list):
            faults[name] = breaks(released, current[name])
        elif released and released["default"] != current[name]["default"]:
            faults[name] = "it has another default"
        elif released and current[name]["choices"] and not set(released["choices"]) <= set(current[name]["choices"]):
            faults[name] = "it has lost a choice"
    assert {name: fault for name, fault in faults.items() if fault} == {}


def test_the_comparison_of_signatures_finds_breaks():
    x, y = ["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "1"]
    assert RELEASES and breaks([x], [x, y]) is None
    changes = [[x], [y, x], [x, [*y[:2], "2"]], [x, y, ["z", "KEYWORD_ONLY", None]]]
    assert all(breaks([x, y], changed) for changed in changes)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_system_files_of_format_1(suffix):
    system, true = lh.load_system(DATA / f"format1_system.{suffix}"), lh.models.f8_aircraft().system
    x = [0.2, -0.1, 0.05]
    assert lh.future_energy(system, 5, 1.0)(x) == pytest.approx(lh.future_energy(true, 5, 1.0)(x), rel=1e-12)


def test_a_sweep_store_of_format_1_is_reused(tmp_path):
    store = shutil.copytree(DATA / "format1_store", tmp_path / "store")
    stored = [json.loads(path.read_text())["row"] for path in store.iterdir()]
    system = lh.PolynomialSystem(-np.eye(2), [1, 0], [1, 1], {2: np.eye(2, 4)})
    table = lh.sweep({"heat": "heat", "own": system}, 8, 4, 0.5, ["auto", lh.Tucker(1e-3)], store=store)
    assert len(table) == 4 and sorted(row["seconds"] for row in table) == sorted(row["seconds"] for row in stored)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_gives_what_its_release_read_from_it(path):
    released = json.loads((path.parent / "values.json").read_text())[path.name]
    assert samples.read(path) == pytest.approx(released, rel=1e-9)


@pytest.mark.parametrize("released", sorted(DATA.glob("files_*/store")), ids=lambda path: path.parent.name)
def test_a_released_sweep_store_is_reused(released, tmp_path):
    stored = [json.loads(path.read_text())["row"] for path in released.iterdir()]
    table = samples.stored_sweep(shutil.copytree(released, tmp_path / "store"))
    assert len(table) == 4 and sorted(row["seconds"] for row in table) == sorted(row["seconds"] for row in stored)
