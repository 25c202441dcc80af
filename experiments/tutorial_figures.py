"""The pictures of the tutorial, from its own snippets."""

import contextlib
import re

from harness import FIGURES

with contextlib.chdir(FIGURES):
    exec(
        "\n".join(
            re.findall(r"^```python\n(.*?)^```", (FIGURES.parent / "tutorial.md").read_text("utf-8"), re.S | re.M)
        )
    )
