"""The pictures of the manual's pages and of the examples, from their own code. Name some to draw only those."""

import contextlib
import re
import runpy
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from harness import FIGURES, save, selected, timed

ROOT = FIGURES.parents[1]
plt.switch_backend("Agg")
plt.rcParams["savefig.dpi"] = 90
for page in filter(selected, ("README.md", "docs/tutorial.md", "docs/hinf.md")):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, FIGURES)
for name in filter(selected, ("cart_pole_in_c", "reactor_set_points", "backend_study", "disturbance_attenuation")):
    found, seconds = timed(lambda name=name: runpy.run_path(str(ROOT / f"examples/{name}.py")))
    print(f"{name} took {seconds:.0f} s")
    save(found["figure"], f"{name}.png")
