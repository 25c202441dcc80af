"""What the site has beyond docs/: the README, the changelog, the docstrings, and mathematics as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\[([^]]+)\]\((?:\.\./([^)]+)|(LICENSE))\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Browsers would space these as binary operators: the bars of a norm, a sign after ( or a comma, and the ⊤ of E^{-⊤}.
TIGHT = re.compile(
    r"<mo[^>]*>(&#x0007C;|&#x02016;|&#x022A4;)</mo>|(?<=(?:&#x00028|&#x0002C);</mo>)<mo>(&#x02212;)</mo>"
)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](").replace("(CHANGELOG.md", "(changelog.md")
    names = sorted(re.findall(r"import \w+ as (\w+)", (ROOT / "lowrank_hinf/__init__.pyi").read_text("utf-8")))
    reference = "# Docstrings\n\n" + "".join(f"::: lowrank_hinf.{name}\n\n" for name in names)
    pages = {"index": readme, "changelog": (ROOT / "CHANGELOG.md").read_text("utf-8"), "reference": reference}
    for name, text in pages.items():
        files.append(File.generated(config, f"{name}.md", content=text))
    return files


def on_page_markdown(markdown, **_):
    """A file of the repository has no page, so it is only named. The tests check that it exists."""
    return OUTSIDE.sub(r"\1", markdown)


def on_page_content(content, **_):
    def typeset(match):
        mathml = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        return TIGHT.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1\2</mo>', mathml)

    return FORMULA.sub(typeset, content)
