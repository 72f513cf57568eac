"""The site does not build unless every public call documents its arguments and its result."""

import inspect
import pkgutil
import re
from pathlib import Path

import griffe

ENTRY = r"^::: (\S+)\n(    options: \{merge_init_into_class: false\})?"


def omissions(call, name):
    sections = griffe.Docstring(inspect.getdoc(call) or "").parse("google", warnings=False)
    listed = {p.name.strip("*") for s in sections if s.kind == "parameters" for p in s.value}
    signature = inspect.signature(call)
    for argument in set(signature.parameters) - listed - {"self"}:
        yield f"{name} does not describe {argument}"
    returns = not inspect.isclass(call) and signature.return_annotation not in (None, "None")
    if returns and not any(section.kind == "returns" for section in sections):
        yield f"{name} does not say what it returns"


def all_omissions():
    reference = Path(__file__).with_name("api.md").read_text()
    for path, is_only_returned in re.findall(ENTRY, reference, re.MULTILINE):
        found = pkgutil.resolve_name(path)
        if inspect.isclass(found) and issubclass(found, Exception):
            continue
        if not is_only_returned:
            yield from omissions(found, path)
        for name, member in inspect.getmembers(found, inspect.isroutine):
            is_ours = (getattr(member, "__module__", None) or "").startswith("bayes_")
            if is_ours and (name == "__call__" or not name.startswith("_")):
                yield from omissions(member, f"{path}.{name}")


def on_pre_build(**_):
    if missing := list(all_omissions()):
        raise ValueError("\n".join(missing))
