"""Import Strawberry Fields 0.23, which needs `scipy.integrate.simps` and `pkg_resources`.

Newer environments lack both, so replacements exist while the import runs.
"""

import importlib
import sys
import types
import warnings
from importlib import resources
from typing import Any

import scipy.integrate

import bayes_plugin  # noqa: F401  (it explains a read-only install, which would fail below)


def _simps(y: Any, x: Any = None, **options: Any) -> Any:
    return scipy.integrate.simpson(y, x=x, **options)


def _import_strawberryfields() -> None:
    if "strawberryfields" in sys.modules:
        return
    # A failed import leaves submodules behind that a new package would not know about.
    for name in [name for name in sys.modules if name.startswith("strawberryfields.")]:
        del sys.modules[name]
    stand_in = types.ModuleType("pkg_resources")
    vars(stand_in)["resource_filename"] = lambda package, name: str(resources.files(package) / name)
    sys.modules.setdefault("pkg_resources", stand_in)
    vars(scipy.integrate).setdefault("simps", _simps)
    format_warning = warnings.formatwarning
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # deprecations deep in its own dependencies
            importlib.import_module("strawberryfields")
    finally:
        warnings.formatwarning = format_warning
        if sys.modules.get("pkg_resources") is stand_in:
            del sys.modules["pkg_resources"]
        if vars(scipy.integrate)["simps"] is _simps:
            del vars(scipy.integrate)["simps"]


_import_strawberryfields()
