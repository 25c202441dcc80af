"""The functions of C99 that avr-libc lacks. A double has four bytes there, so they aim at seven digits."""

import re

# By name, the body of each. One may call those before it.
_BODIES = {
    "log1p": "const double u = 1.0 + x;\n    return u == 1.0 || u == INFINITY ? x : log(u) * (x / (u - 1.0));",
    "expm1": "const double u = exp(x);\n    return u == 1.0 ? x : fabs(x) > 0.5 ? u - 1.0 : (u - 1.0) * (x / log(u));",
    "asinh": "const double a = fabs(x);\n    return copysign(log1p(a + a * (a / (1.0 + hypot(1.0, a)))), x);",
    "acosh": "return log1p(x - 1.0 + sqrt(x - 1.0) * sqrt(x + 1.0));",
    "atanh": "return (log1p(x) - log1p(-x)) / 2.0;",
    "erf": (
        "double term = x, sum = x;\n"
        "    if (fabs(x) > 4.0) return copysign(1.0, x);\n"
        "    for (int k = 1; k < 60; k++) sum += term *= 2.0 * x * x / (2 * k + 1);\n"
        "    return 1.1283791670955126 * exp(-x * x) * sum;"
    ),
}


def missing_functions(code: str) -> list[str]:
    """The text that defines on an AVR whatever this code calls of them, as one part of a source file or none."""
    definitions: list[str] = []
    for name, body in reversed(_BODIES.items()):
        if re.search(rf"\b{name}\(", code):
            code += body
            function = f"static double own_{name}(double x)\n{{\n    {body}\n}}"
            definitions.insert(0, f"{function}\n#undef {name}\n#define {name} own_{name}")
    return ["\n".join(["#ifdef __AVR__", *definitions, "#endif"])] if definitions else []
