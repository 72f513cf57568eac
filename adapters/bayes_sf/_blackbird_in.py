"""Reading Blackbird files, with errors that name the line."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import antlr4
import sympy
from antlr4.error.ErrorListener import ErrorListener
from blackbird.blackbirdLexer import blackbirdLexer
from blackbird.blackbirdParser import blackbirdParser
from blackbird.listener import BlackbirdListener, RegRefTransform

import bayes_plugin as bp

import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter

from ._build import outcome_of, own_symbol
from ._steps import require_modes

_MOST_BYTES = 1_000_000
_MOST_OPERATIONS = 100_000
_DEEPEST_INCLUDE = 16


def load(path: str | os.PathLike[str]) -> Any:
    """A Blackbird file as an `sf.Program`, with `{name}` as a free parameter.

    Unlike `sf.load` it takes any usual encoding and line ends, names the line of an error, and
    refuses an `include` from outside the file's folder.
    """
    file = Path(path)
    script = _parse(file, file.resolve().parent, ())
    if not script.operations or script.programtype["name"]:
        raise bp.InputError(
            f"{file} must be a plain Blackbird program with at least one operation."
        )
    program = sf.Program(int(max(script.modes)) + 1, name=script.name)
    program.run_options.update({k: v for k, v in script.target["options"].items() if k == "shots"})

    def converted(value: Any) -> Any:
        expression = value.expr if isinstance(value, RegRefTransform) else value
        if not isinstance(expression, sympy.Basic):
            return value
        symbols = {}
        for symbol in expression.free_symbols:
            name = symbol.name
            if name[0] == "q" and name[1:].isdigit():
                symbols[symbol] = outcome_of(program.register[int(name[1:])])
            else:
                symbols[symbol] = program.free_params.setdefault(
                    name, own_symbol(FreeParameter, name, name)
                )
        return expression.xreplace(symbols)

    with program.context:
        for entry in script.operations:
            with _at(*entry["place"]):
                if entry["op"] not in (*ops.__all__, "sMZgate") or entry["op"] in ("All", "New"):
                    raise NameError(f"there is no operation called {entry['op']}")
                gate = getattr(ops, entry["op"])
                if isinstance(gate, type):
                    options = {
                        key: converted(value) for key, value in entry.get("kwargs", {}).items()
                    }
                    gate = gate(*map(converted, entry.get("args", ())), **options)
                gate | [int(mode) for mode in entry["modes"]]
    return program


@contextmanager
def _at(file: Path, line: int) -> Iterator[None]:
    try:
        yield
    except bp.BayesError:
        raise
    except Exception as error:  # Blackbird and SF raise many kinds for bad input
        cause = str(error).rstrip(".")
        if "ufunc" in cause:
            cause = "Blackbird cannot apply a function to a {parameter}. Build this probe in Python"
        raise bp.InputError(f"{file}, line {line}: {cause}.") from None


class _SyntaxErrors(ErrorListener):  # type: ignore[misc]
    def __init__(self, file: Path, text: str) -> None:
        self._file, self._lines = file, text.split("\n")

    def syntaxError(
        self, parser: Any, token: Any, line: int, column: int, message: str, error: Any
    ) -> None:
        shown = self._lines[line - 1].strip()[:80]
        raise bp.InputError(
            f"{self._file}, line {line}: Blackbird syntax error at column {column + 1} of "
            f"{shown!r}. "
            "A file starts with `name probe` and `version 1.0`, and a gate reads "
            "`BSgate(0.3, {theta}) | [0, 1]`, with one space after each comma."
        )


class _Listener(BlackbirdListener):  # type: ignore[misc]
    def __init__(self, file: Path, folder: Path, parents: tuple[Path, ...]) -> None:
        super().__init__(cwd=str(file.parent))
        self._file, self._folder, self._parents = file, folder, (*parents, file.resolve())

    def exitInclude(self, ctx: Any) -> None:
        name = ctx.STR().getText()[1:-1]
        target = (self._parents[-1].parent / name).resolve()
        if not target.is_relative_to(self._folder):
            raise ValueError(
                f"the include {name!r} leaves the script's folder. Copy the file into it"
            )
        if target in self._parents or len(self._parents) > _DEEPEST_INCLUDE:
            raise ValueError(f"the include {name!r} includes itself, or nests too deeply")
        if all(known != target for known, _ in self._includes.values()):
            script = _parse(target, self._folder, self._parents)
            self._includes[script.name] = [target, script]

    def exitStatement(self, ctx: Any) -> None:
        operations, name = self._program._operations, (ctx.operation() or ctx.measure()).getText()
        count, included = len(operations), self._includes.get(name)
        if included:  # Blackbird renumbers an included program's modes in place, in a set's order
            fresh = copy.deepcopy(included[1])
            fresh._modes = sorted(fresh._modes)
            self._includes[name] = [included[0], fresh]
        with _at(self._file, ctx.start.line):
            super().exitStatement(ctx)
            if min(self._program._modes, default=0) < 0:
                raise ValueError("a mode is negative")
        if included:
            self._includes[name] = included
        for entry in operations[count:]:
            entry.setdefault("place", (self._file, ctx.start.line))
        require_modes(int(max(self._program._modes, default=0)) + 1)
        _require_operations(len(operations))

    def enterForloop(self, ctx: Any) -> None:
        if ctx.rangeval():
            ends = [int(part) for part in ctx.rangeval().getText().split(":")]
            _require_operations(len(range(*ends)))
        super().enterForloop(ctx)

    def enterArrayvar(self, ctx: Any) -> None:
        if "{" in ctx.getText():
            raise ValueError(
                "Blackbird misplaces {parameters} in arrays. Build this probe in Python"
            )

    def enterPowerLabel(self, ctx: Any) -> None:
        if ctx.getText().startswith("-"):
            raise ValueError("Blackbird reads -a**b as (-a)**b. Write that, or -(a**b)")

    def enterNumber(self, ctx: Any) -> None:
        # Blackbird's powers and quotients use 64-bit integers: 10**20 wraps, and 10**-3 fails.
        if ctx.INT() and _is_base_or_divisor(ctx):
            ctx.start.type = blackbirdParser.FLOAT


def _is_base_or_divisor(node: Any) -> bool:
    """Whether a number is part of one that has no {parameter}, and is no index or mode."""
    found = False
    while parent := node.parentCtx:
        if isinstance(parent, blackbirdParser.ArrayIdxLabelContext) or (
            isinstance(parent, blackbirdParser.ArrayrowContext)
            and isinstance(parent.parentCtx, blackbirdParser.StatementContext)
        ):
            return False
        base = isinstance(parent, blackbirdParser.PowerLabelContext) and node is parent.children[0]
        quotient = isinstance(parent, blackbirdParser.MulLabelContext) and parent.DIVIDE()
        if base or (quotient and node is parent.children[-1]):
            found |= "{" not in node.getText()
        node = parent
    return found


class _Walker(antlr4.ParseTreeWalker):  # type: ignore[misc]
    """Gives any error the line of the rule that raised it."""

    def enterRule(self, listener: Any, node: Any) -> None:
        with _at(listener._file, node.start.line):
            super().enterRule(listener, node)

    def exitRule(self, listener: Any, node: Any) -> None:
        with _at(listener._file, node.start.line):
            super().exitRule(listener, node)


def _require_operations(count: int) -> None:
    if count > _MOST_OPERATIONS:
        raise bp.LimitError(
            f"The file has over {_MOST_OPERATIONS:,} operations, which is the limit."
        )


def _parse(file: Path, folder: Path, parents: tuple[Path, ...]) -> Any:
    lines = bp.read_text(file, most_bytes=_MOST_BYTES).split("\n")
    text = "\n".join(line.rstrip() for line in lines) + "\n"
    errors, listener = _SyntaxErrors(file, text), _Listener(file, folder, parents)
    lexer = blackbirdLexer(antlr4.InputStream(text))
    parser = blackbirdParser(antlr4.CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(errors)
    try:
        _Walker().walk(listener, parser.start())
    except RecursionError:
        raise bp.InputError(
            f"{file} has an expression that nests too deeply. Simplify it."
        ) from None
    return listener.program
