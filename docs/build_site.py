"""Builds the site in build/site: these pages, the README, the changelog and the docstrings, with formulas as MathML."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
PAGES, SITE = ROOT / "build/pages", ROOT / "build/site"
OUTSIDE = re.compile(r"\[([^]]+)\]\((?:\.\./)*(?:examples/|experiments/|tests/|LICENSE)[^)]*\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Browsers would space these as binary operators: the bars of a norm, a sign after ( or a comma, and the ⊤ of E^{-⊤}.
TIGHT = re.compile(
    r"<mo[^>]*>(&#x0007C;|&#x02016;|&#x022A4;)</mo>|(?<=(?:&#x00028|&#x0002C);</mo>)<mo>(&#x02212;)</mo>"
)


def gather_pages() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](").replace("(CHANGELOG.md", "(changelog.md")
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    names = sorted(re.findall(r"import \w+ as (\w+)", (ROOT / "lowrank_hinf/__init__.pyi").read_text("utf-8")))
    reference = "# Docstrings\n\n" + "".join(f"::: lowrank_hinf.{name}\n\n" for name in names)
    added = {"index": readme, "changelog": changelog, "reference": reference}
    for name, text in added.items():
        (PAGES / f"{name}.md").write_text(text, "utf-8")
    for page in PAGES.rglob("*.md"):  # a file of the repository has no page, so it is only named
        page.write_text(OUTSIDE.sub(r"\1", page.read_text("utf-8")), "utf-8")


def typeset(formula: re.Match[str]) -> str:
    mathml = convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")
    return TIGHT.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1\2</mo>', mathml)


if __name__ == "__main__":
    gather_pages()
    subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True)
    for page in SITE.rglob("*.html"):
        page.write_text(FORMULA.sub(typeset, page.read_text("utf-8")), "utf-8")
