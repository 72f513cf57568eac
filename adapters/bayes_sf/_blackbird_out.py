"""Writing Blackbird files that stock Strawberry Fields reads back as the same circuit."""

import os
import re
from typing import Any

import numpy as np
import sympy

import bayes_plugin as bp

import strawberryfields as sf

from ._build import safe_steps
from ._steps import outcome_name, read_steps


def save(program: Any, path: str | os.PathLike[str]) -> None:
    """Write a Gaussian program as Blackbird.

    Unlike `sf.save` it keeps daggers and free parameters. A parameter with a default is written
    as that number.
    """
    steps = safe_steps(read_steps(program, sf.hbar), len(program.reg_refs))
    names = {outcome_name(mode): f"q{mode}" for mode in program.reg_refs}
    for name, parameter in program.free_params.items():
        if parameter.default is not None:
            names[name] = f"({float(parameter.default)!r})"
        elif re.fullmatch(r"[A-Za-pr-z][A-Za-z0-9_]*", name):
            names[name] = f"{{{name}}}"
    arrays: list[str] = []
    lines = []
    for step in steps:
        arguments = list(step.arguments)
        if step.name in ("Xgate", "Zgate") and sf.hbar != 2:
            arguments[0] *= np.sqrt(sf.hbar / 2)
        texts = []
        for argument in arguments:
            if isinstance(argument, np.ndarray) and argument.ndim == 2:
                texts.append(f"matrix{len(arrays)}")
                arrays.append(_array(texts[-1], argument))
            else:
                texts.append(_expression(sympy.sympify(argument), names))
        texts += [f"{key}={_option(value)}" for key, value in step.options.items()]
        modes = list(step.modes) if len(step.modes) > 1 else step.modes[0]
        lines.append(f"{step.name}({', '.join(texts)}) | {modes}")
    title = program.name if program.name in ("circuit", "measurement", "probe") else "circuit"
    bp.write_text(path, "\n".join([f"name {title}", "version 1.0", "", *arrays, *lines, ""]))


def _complex(value: complex) -> str:
    return f"{value.real!r}{'-' if value.imag < 0 else '+'}{abs(value.imag)!r}j"


def _option(value: Any) -> str:
    return _complex(complex(value)) if np.iscomplexobj(value) else repr(np.asarray(value).tolist())


def _array(name: str, matrix: Any) -> str:
    if matrix.dtype == object:
        raise bp.InputError("Blackbird cannot hold a matrix with free parameters.")
    rows = ("    " + ", ".join(_complex(complex(x)) for x in row) for row in matrix)
    return "\n".join([f"complex array {name}[{len(matrix)}, {len(matrix)}] =", *rows, ""])


def _expression(expression: Any, names: dict[str, str], nested: bool = False) -> str:
    """Brackets go round everything nested, since Blackbird's precedence is not Python's."""
    if expression.is_Symbol and expression.name in names:
        return names[expression.name]
    if expression.is_number:
        text = repr(float(expression))
        return f"({text})" if nested and text[0] == "-" else text
    joint = {sympy.Add: " + ", sympy.Mul: "*", sympy.Pow: "**"}.get(expression.func)
    if joint is None:
        raise bp.InputError(
            f"Blackbird cannot hold {expression}: it has only sums, products and powers of "
            "parameters, whose names must not start with q. Keep this program in Python."
        )
    text = joint.join(_expression(part, names, nested=True) for part in expression.args)
    return f"({text})" if nested else text
