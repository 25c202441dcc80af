import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.models.catalogue import CATALOGUE


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("m.mat", {"A": [[-1, 1], [0, -1]], "B": [1, 1], "quad": [[0, 0, 0, -1], [0, 0, 0, 0]]})
    (tmp_path / "C.txt").write_text("1 1\n")
    (tmp_path / "x.csv").write_text("x1;x2\n0,25;-0,25\n")

    def call(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return call


def test_solve_info_evaluate(run):
    code, out, err = run("solve m.mat --map F2=quad --C C.txt -d 3 --eta 0.5 -o e.h5 --json")
    assert code == 0 and json.loads(out)["report"]["backend"] == "dense" and "wrote e.h5" in err
    assert json.loads(run("info e.h5 --json")[1])["system"]["F"] == [2]
    values = json.loads(run("evaluate e.h5 x.csv --terms --feedback --json")[1])
    assert values["term2"] + values["term3"] == pytest.approx([2.7061351411e-3, 7.0592854465e-4])
    assert run("evaluate e.h5 --states x.csv --gradient --residual -o v.csv")[0] == 0
    assert np.genfromtxt("v.csv", delimiter=",", names=True)["energy"] == values["energy"][0]


def test_built_in_models(run):
    assert json.loads(run("solve heat --size 8 --eta 0.5 --json")[1])["energy_at_x0"] == pytest.approx(
        6.289238537674e-2
    )
    assert json.loads(run("plan heat --size 4096 --tol 1e-6 --json")[1])["backend"] == "tucker"
    assert "reference dense" in run("compare burgers --size 8 -d 3 --gamma 2 -o t.csv")[1]
    assert run("solve f8_aircraft --eta 1 -o w.mat")[0] == 0 and scipy.io.loadmat("w.mat")["w"].shape == (1, 4)
    code, out, _ = run("sweep heat --sizes 4 6 --etas 0.5 --store s --json")
    assert code == 1 and [row["status"] for row in json.loads(out)] == ["ok", "failed"]
    assert all(run(f"info {name}")[0] == 0 for name in CATALOGUE)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve absent.mat --eta 1", 2, "does not exist"),
        ("solve m.mat --eta 1", 2, "no output matrix C"),
        ("solve m.mat --eta 1 --map F2", 2, "ROLE=NAME"),
        ("solve heat --eta 1 --backend cp", 2, "unknown backend"),
        ("solve heat --eta 1 --states x.csv", 2, "a state has 15"),
        ("evaluate m.mat x.csv", 2, "not a saved energy"),
        ("info x.csv", 2, "not a MATLAB"),
        ("solve m.mat --C identity --eta -9", 3, "smallest_gamma"),
        ("solve heat --size 4096 --eta 1 --backend dense", 4, "of memory"),
        ("solve heat --size 32 --eta 0.5 --kind past -o e.h5", 5, "warning: the past energy has lost digits"),
    ],
)
def test_mistakes_get_a_line_and_a_code(run, line, code, message):
    found, _, err = run(line)
    assert found == code and message in err


def test_the_output_is_checked_before_the_solve(run, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("lowrank_hinf.cli.commands.solve_kind", None)
        assert "cannot write" in run("solve heat --eta 1 -o nowhere/e.h5")[2]
        assert "--force" in run("solve heat --eta 1 -o x.csv")[2]
    assert (tmp_path / "x.csv").read_text().startswith("x1")
    assert run("solve heat --eta 1 -o x.csv --force")[0] == 0 and lh.load_energy("x.csv").degree == 4


@pytest.mark.parametrize("option", ["--help", "--version", "solve --help"])
def test_help_imports_nothing_numerical(option):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lowrank_hinf", *option.split()], capture_output=True, text=True
    )
    assert done.returncode == 0 and "lowrank-hinf" in done.stdout
    assert "numba" not in done.stderr and "numpy" not in done.stderr
    assert option != "solve --help" or all(name in done.stdout for name in CATALOGUE)


def test_balance_and_reduce(run, tmp_path):
    code, out, _ = run("balance heat --size 8 --eta 0.5 --modes 2 -o b.h5 --json")
    assert code == 0 and json.loads(out)["sigma_squared"][0] == pytest.approx([8.259622587, 0, 21.01076323])
    assert "2 modes of 7 states" in run("info b.h5")[1]
    (tmp_path / "u.csv").write_text("t,u\n0,0\n0.5,0.2\n1,0.1\n")
    code, out, _ = run("reduce m.mat --map F2=quad --C C.txt --order 1 --inputs u.csv -o r.h5 --json")
    assert code == 0 and json.loads(out)["report"]["error"] == lh.load_result("r.h5").report.error < 0.1
    assert "gramians" in run("info r.h5")[1] and run("solve r.h5 --eta 1")[0] == 0
    assert "does not cover" in run("reduce m.mat --C C.txt --order 1 --inputs u.csv --t-span 0 2")[2]
