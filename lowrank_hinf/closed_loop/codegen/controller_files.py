"""The header and the source of a sampled controller."""

import re
import textwrap
import zlib
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...numerics.runtime.checks import Array
from ...solver.feedback.sampled import Recurrence
from ...version import __version__
from .avr import missing_functions
from .operations import HELPERS, InC, function_text
from .vectors import Tables, literal

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,56}")  # C99 tells names apart by 63 characters, and reserves a first _
_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto if inline int long
register restrict return short signed sizeof static struct switch typedef union unsigned void volatile while"""
_SIGNIFICANT = 31  # characters of an external name
_LISTED = 24  # entries of a vector that a comment gives

_HEADER = """\
/* {name}: a sampled controller, written by lowrank_hinf {version}. It is C99, and needs only libm.
 *
 * Call {name}_init once. Then call {name}_step every {period!r} units of the plant's time, with the sample y of that
 * instant, and hold u until the next call. A sample that is NaN or infinite is skipped. Do not compile with
 * -ffast-math, which removes that test.
 *
 * The controller's reported figures assume a double of 8 bytes. With 4, as on AVR, it keeps about three digits, so
 * try it against the plant in that precision.
 *
{facts}
 */
#ifndef {macro}_CONTROLLER_H
#define {macro}_CONTROLLER_H

#define {macro}_PERIOD {period!r}
#define {macro}_SENSORS {sensors} /* the length of y */
#define {macro}_REFERENCES {references} /* the length of reference, which may be NULL for zeros */
#define {macro}_INPUTS {inputs} /* the length of u */

{aliases}#ifdef __cplusplus
extern "C" {{
#endif

typedef struct {{
    double memory[{memory}]; /* kept from one step to the next */
    double work[{work}]; /* used only within a step */
}} {name}_state;

void {name}_init({name}_state *state);
void {name}_step({name}_state *state, const double *y, const double *reference, double *u);

#ifdef __cplusplus
}}
#endif

#endif
"""


@dataclass(frozen=True, eq=False)
class Facts:
    """What a header says of the plant: by what they are, vectors in the user's units."""

    period: float
    states: int
    vectors: dict[str, Array]


def require_identifier(name: object) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)) or name in _KEYWORDS.split():
        raise InputError(
            f"name must be a C identifier of up to 57 letters, digits and _ that starts with a letter, not {name!r}"
        )


def controller_files(recurrence: Recurrence, name: str, facts: Facts) -> dict[str, str]:
    """By file name. `name` is the only text of the user's that they hold."""
    require_identifier(name)
    tables, parts, memory, tracked = Tables(), list[str](), len(recurrence.initial), recurrence.references
    ops = InC(tables, parts)
    reference = ops.constant(np.zeros(1))[:0]
    if tracked:
        ops.body.statements.append(f"if (!reference) reference = {tables.name(np.zeros(tracked))};")
        reference = ops.argument("reference", tracked)
    following, u, _ = recurrence.step(
        ops.argument("memory", memory), ops.argument("y", recurrence.sensors), reference, ops
    )
    ops.body.vector(following).stored()  # before the memory that it reads is overwritten
    ops.assign("u", u)
    ops.assign("memory", following)
    lines, work = ops.body.laid_out()
    start = [f"for (int i = 0; i < {memory}; i++) state->memory[i] = {tables.name(recurrence.initial)}[i];"]
    lines = [
        "double *const memory = state->memory, *const w = state->work;",
        *["(void)reference;"] * (not tracked),
        *lines,
    ]
    includes = f'/* Written by lowrank_hinf {__version__}; see {name}.h. */\n#include <math.h>\n\n#include "{name}.h"'
    functions = [
        *(HELPERS[helper] for helper in sorted(tables.helpers)),
        *parts,
        function_text(f"void {name}_init({name}_state *state)", start),
        function_text(
            f"void {name}_step({name}_state *state, const double *y, const double *reference, double *u)", lines
        ),
    ]
    source = [
        includes,
        *missing_functions("".join(functions)),
        *(_table(*each) for each in tables.arrays.values()),
        *functions,
    ]
    constants = sum(values.nbytes for _, values in tables.arrays.values())
    remarks = [
        f"Plant: {facts.states} states. All signals are deviations from its operating point.",
        *(f"{what}: {_listed(values)}." for what, values in facts.vectors.items()),
        f"Memory: {8 * (memory + work)} bytes of RAM in {name}_state, and {constants} bytes of constants, for a "
        "double of 8 bytes. Nothing is allocated, and nothing else is written.",
    ]
    sizes = {"sensors": recurrence.sensors, "references": tracked, "inputs": len(u), "memory": memory, "work": work}
    text = "\n".join(textwrap.fill(line, 116, initial_indent=" * ", subsequent_indent=" *   ") for line in remarks)
    header = _HEADER.format(
        name=name,
        macro=name.upper(),
        version=__version__,
        period=facts.period,
        facts=text,
        aliases=_aliases(name),
        **sizes,
    )
    return {f"{name}.h": header, f"{name}.c": "\n\n".join(source) + "\n"}


def _table(name: str, values: Array) -> str:
    is_index = values.dtype.kind == "i"
    entries = list(map(str, values.tolist())) if is_index else list(map(_bare, values.tolist()))
    width, kind = (16, "long" if values.max() >= 2**15 else "short") if is_index else (4, "double")
    rows = (", ".join(entries[start : start + width]) for start in range(0, len(entries), width))
    return f"static const {kind} {name}[{len(entries)}] = {{\n    " + ",\n    ".join(rows) + "\n};"


def _bare(value: float) -> str:
    text = literal(value)
    return text[1:-1] if text[0] == "(" else text


def _aliases(name: str) -> str:
    """Macros that give the functions of a long name short ones, which a linker is bound to tell apart."""
    if len(name) + len("_i") <= _SIGNIFICANT:
        return ""
    short = f"c{zlib.crc32(name.encode()):08x}"
    lines = [f"#define {name}_{function} {short}_{function}\n" for function in ("init", "step")]
    return f"/* C99 tells external names apart by only {_SIGNIFICANT} characters. */\n{''.join(lines)}\n"


def _listed(values: Array) -> str:
    if not values.any():
        return "zero"
    return ", ".join(map(repr, values[:_LISTED].tolist())) + f", and {len(values) - _LISTED} more" * (
        len(values) > _LISTED
    )
