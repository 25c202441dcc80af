"""What a subcommand returns: what to print as JSON, what to print as text, and an exit code."""

import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from ..plants.systems.system import System

Outcome: TypeAlias = tuple[Mapping[str, object] | Sequence[object], str, int]
SOME_FAILED, BAD_INPUT, NO_SOLUTION, TOO_LARGE, INACCURATE = 1, 2, 3, 4, 5


def say(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        print(message, file=sys.stderr, flush=True)


def wants_json(arguments: Namespace) -> bool:
    return arguments.output.lower().endswith(".json")


def system_facts(system: System) -> dict[str, object]:
    sizes = {"n": system.n, "inputs": system.inputs, "outputs": system.outputs, "mass_matrix": system.E is not None}
    sizes |= {"feedthrough": system.D is not None, "constraints": 0 if system.J is None else system.J.shape[0]}
    return sizes | {letter: list(getattr(system, letter)) for letter in "FGH"}
