"""Gives each family its constructor in the API reference.

A family becomes a dataclass when it is defined, with no decorator. Griffe, which reads the source for mkdocstrings,
cannot see that, so this extension adds the decorator to what it has read.
"""

from collections.abc import Iterator

from griffe import Class, Decorator, ExprName, Extension, Module


def _classes(module: Module) -> Iterator[Class]:
    for member in module.members.values():
        if isinstance(member, Module):
            yield from _classes(member)
        elif isinstance(member, Class):
            yield member


class FamiliesAreDataclasses(Extension):
    def on_package(self, *, pkg: Module, **kwargs: object) -> None:
        base = pkg["Distribution"].canonical_path
        for found in _classes(pkg):
            if any(parent.path == base for parent in found.mro()):
                found.decorators.append(Decorator(ExprName("dataclasses.dataclass"), lineno=None, endlineno=None))
