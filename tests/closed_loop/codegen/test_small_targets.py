"""C for processors whose double has four bytes, and whose library lacks some functions."""

import re
import subprocess
from shutil import which

import numpy as np
import pytest
import scipy.special
from support import needs_compiler

import lowrank_hinf as lh
from lowrank_hinf.closed_loop.codegen.avr import missing_functions
from lowrank_hinf.closed_loop.codegen.vectors import literal

FUNCTIONS = {"log1p": np.log1p, "expm1": np.expm1, "asinh": np.arcsinh, "atanh": np.arctanh, "erf": scipy.special.erf}


@pytest.mark.parametrize("value", [0.0, -1.5, 2.2e-308, -1e-40, 3e200])
def test_a_literal_is_exact_and_made_of_floats(value):
    numbers = np.array(re.findall(r"\d[\d.]*(?:e[-+]\d+)?", literal(value)), float)
    assert eval(literal(value)) == value
    assert numbers.astype(np.float32) == pytest.approx(numbers, rel=1e-6, abs=0)


@needs_compiler
def test_the_functions_that_avr_libc_lacks(tmp_path):
    points = np.array([1e-12, -1e-5, 0.3, -0.9])
    calls = [f"{name}({x!r})" for name in FUNCTIONS for x in points.tolist()] + ["acosh(2.5)", "erf(3.0)", "expm1(9.0)"]
    main = "int main(void) {" + "".join(f'printf("%.17g ", {call});' for call in calls) + "}"
    headers = ["#include <math.h>", "#include <stdio.h>", "#define __AVR__"]
    (tmp_path / "main.c").write_text("\n".join([*headers, *missing_functions(main), main]))
    subprocess.run(["cc", "-std=c99", "main.c", "-lm"], cwd=tmp_path, check=True)
    found = subprocess.run([tmp_path / "a.out"], capture_output=True, check=True).stdout.split()
    true = [*np.ravel([f(points) for f in FUNCTIONS.values()]), np.arccosh(2.5), scipy.special.erf(3), np.expm1(9)]
    assert list(map(float, found)) == pytest.approx(true, rel=1e-9, abs=0)


@pytest.mark.skipif(not which("avr-gcc"), reason="needs the compiler for AVR")
def test_a_controller_builds_for_an_avr(tmp_path):
    plant = lh.NonlinearSystem.from_function(lambda x, u: np.exp(x) - 1 - 3 * np.arcsinh(x) + u, 1, 1)
    lh.output_feedback(lh.regulator(plant, 2).controller(), [[0.5]], 0.05, tol=0.5).export_c(tmp_path, "loop")
    (tmp_path / "main.c").write_text('#include "loop.h"\nloop_state s; int main(void) { loop_step(&s, 0, 0, 0); }')
    options = ["-mmcu=atmega2560", "-std=c99", "-Wall", "-Werror", "-Os"]
    assert subprocess.run(["avr-gcc", *options, "main.c", "loop.c", "-lm"], cwd=tmp_path).returncode == 0
