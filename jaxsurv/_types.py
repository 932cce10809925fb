"""The few kinds of value that no static type describes. This is the only module that may name `Any`."""

from typing import Any, TypeAlias

# Any nest of containers and registered classes that JAX can flatten.
PyTree: TypeAlias = Any
# What `json.loads` returned, before its shape has been checked.
Json: TypeAlias = Any
# An object of a library that has no type information (formulaic, pyarrow, optax), or the value of a user's expression.
Untyped: TypeAlias = Any
