"""Survival analysis on JAX: write a hazard, and get the fit, its standard errors and every prediction.

Only the names listed in `__init__.pyi` are public. Each loads on first use, so importing the package costs nothing.
"""

import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil

__version__ = "0.1.0"

_HOMES = {
    alias.name: node.module
    for node in _ast.parse(_pkgutil.get_data(__name__, "__init__.pyi") or "").body
    if isinstance(node, _ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(set(_HOMES) - {"plots"})  # which needs an extra


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f"{__name__}.{_HOMES[name] or name}")
    globals()[name] = value = getattr(module, name) if _HOMES[name] else module
    return value


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
