"""The built wheel, a separate plug-in package, and the direction of imports."""

import ast
import json
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import lowrank_hinf as lh

# A folder imports only from the lines above its own.
LAYERS = [
    ["version", "errors"],
    ["numerics.runtime"],
    ["numerics.linalg", "numerics.tensors"],
    ["numerics.kronecker"],
    ["plants.recording"],
    ["plants.systems"],
    ["models", "files"],
    ["solver.hjb"],
    ["solver.feedback", "solver.trajectories"],
    ["solver.compression"],
    ["solver.backends"],
    ["solver.energy", "backends"],
    ["closed_loop.codegen"],
    ["closed_loop.simulation"],
    ["closed_loop.common", "reduction"],
    ["closed_loop.optimal"],
    ["closed_loop.fitting", "closed_loop.estimation", "closed_loop.robust"],
    ["loading", "studies"],
    ["adapters"],
    ["cli"],
    ["__main__"],
]


def install(source, names, tmp_path):
    """Build a copy, so that nothing is written into the checkout, and install it into a folder."""
    copy, target = tmp_path / "source", tmp_path / "site"
    copy.mkdir()
    for name in names:
        if (source / name).is_dir():
            shutil.copytree(source / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(source / name, copy)
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, copy], check=True)
    return target


def python(script, site, **environment):
    environment = os.environ | {"PYTHONPATH": str(site)} | environment
    done = subprocess.run([sys.executable, "-c", script], cwd=site, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_runs_the_demo_where_no_cache_can_be_written(tmp_path):
    site = install(ROOT, ["pyproject.toml", "setup.py", "README.md", "LICENSE", "lowrank_hinf"], tmp_path)
    assert (site / "lowrank_hinf/py.typed").exists() and (site / "bin/lowrank-hinf").exists()
    for cache in list(site.rglob("__pycache__")):  # a file in its place stops even root from writing there
        shutil.rmtree(cache)
        cache.touch()
    script = (
        f"import lowrank_hinf.cli.main as m, lowrank_hinf.cli.demo as d; assert m.__file__.startswith({str(site)!r}); "
        "d._LARGE_ELEMENTS = 1024; m.main(['demo', '--json'])"
    )
    rows = json.loads(
        python(script, site, HOME=os.devnull, XDG_CACHE_HOME=os.devnull, NUMBA_CACHE_DIR="", NUMBA_OPT="0")
    )
    assert [row["degree4"] for row in rows[-2:]] == pytest.approx([7.265444643485e-2, 7.294763719e-2], rel=1e-6)
    assert rows[-1]["reach"]["n"] == 1023 and rows[-1]["reach"]["error"] < 1e-4
    assert not list(site.rglob("*.nbi"))


@pytest.mark.slow
def test_a_separate_package_plugs_in_and_a_broken_one_does_no_harm(tmp_path):
    site = install(ROOT / "tests/plugin", ["pyproject.toml", "tiny_backend.py"], tmp_path)
    script = """
import lowrank_hinf as lh
system = lh.models.heat(4).system
print(len(lh.check_backend("tiny")), lh.future_energy(system, 4, 0.5, backend="tiny").report.backend)
print(lh.compare(system, 2, 0.5, ["dense"])[0]["status"])
try:
    lh.plan(system, 4, "broken")
except lh.InputError as error:
    print(error)
"""
    lines = python(script, site).splitlines()
    assert lines[:2] == ["8 tiny", "ok"] and "'broken'" in lines[2] and "failed to load" in lines[2]


@pytest.mark.slow
def test_optional_packages_are_imported_late(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "sympy", "pymor", "control", "opinf", "distributed", "rslab"]))
sys.modules["pandas"] = None
from lowrank_hinf import *
try:
    adapters.pymor
except LowrankHinfError as error:
    print(error)
"""
    assert ".[pymor]" in python(script, tmp_path)


@pytest.fixture(scope="module")
def imports():
    """For each module of the package, by its dotted name, the others that it imports."""
    package, found = ROOT / "lowrank_hinf", {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        targets = found.setdefault(".".join(parts), set())
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = [*parts[: -node.level], *(node.module.split(".") if node.module else [])]
                is_folder = package.joinpath(*source).is_dir()
                names = [[*source, alias.name] for alias in node.names] if is_folder else [source]
                targets.update(".".join(name) for name in names)
    return {name: targets for name, targets in found.items() if not name.endswith("__init__")}


def test_imports_run_one_way(imports):
    floors = {folder: floor for floor, folders in enumerate(LAYERS) for folder in folders}

    def folder_of(module):
        return next(folder for folder in floors if f"{module}.".startswith(f"{folder}."))

    for module, targets in imports.items():
        own = folder_of(module)
        assert [t for t in targets if folder_of(t) != own and floors[folder_of(t)] >= floors[own]] == [], module


def test_no_module_is_in_an_import_circle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert [name for name in lh.__all__ if f"`{name}" not in reference or not getattr(lh, name).__doc__] == []


@pytest.mark.parametrize(
    ("library", "wanted"), [(("glibc", "2.28"), True), (("glibc", "2.17"), False), (("", ""), False)]
)
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the C library matters on Linux")
def test_rslab_is_required_only_where_it_has_a_wheel(library, wanted, tmp_path):
    script = f"""
import os, platform, runpy, sys
platform.libc_ver = lambda: {library}
os.chdir({str(ROOT)!r})
sys.argv = ["setup.py", "--quiet", "egg_info", "--egg-base", {str(tmp_path)!r}]
runpy.run_path("setup.py")
"""
    python(script, tmp_path)
    required = next(tmp_path.glob("*/PKG-INFO")).read_text("utf-8")
    assert "Dynamic: requires-dist" in required
    assert "Requires-Dist: numba" in required and ("Requires-Dist: rslab" in required) == wanted
