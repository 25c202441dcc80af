"""The entry point: parse, run, and turn errors into one line and an exit code."""

import os
import re
import sys
from collections.abc import Sequence

from .parser import build_parser

_NEGATIVE_NUMBER = re.compile(r"-(inf|[\d.]+e[-+]?\d+)", re.IGNORECASE)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # messages hold mathematical symbols that some consoles lack
    arguments = build_parser().parse_args(list(map(_as_value, sys.argv[1:] if argv is None else argv)))
    try:
        from .commands import run

        code = run(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print("lowrank-hinf: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _as_value(word: str) -> str:
    """argparse takes -1e-3 and -inf for options, unless they hold a space."""
    return f" {word}" if _NEGATIVE_NUMBER.fullmatch(word) else word
