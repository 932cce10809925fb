"""The few kinds of value that no static type describes. This is the only module that may name `Any`."""

from typing import Any, TypeAlias

# Any nest of containers and registered classes that JAX can flatten.
PyTree: TypeAlias = Any
# What `json.loads` returned, before its shape has been checked.
Json: TypeAlias = Any
# An object of a library that has no type information (formulaic, pyarrow, optax), or the value of a user's expression.
Untyped: TypeAlias = Any
# A NumPy array or scalar on the host and a JAX array under a trace, or None in an optional field. Which it is follows
# from where the code runs, so a union would need a cast at every use.
EitherArray: TypeAlias = Any
# A family's field, or the argument of its formula: callers give any numbers, and the family's code sees them converted.
# One annotation serves both sides, and a subclass must be free to declare `t: jax.Array`.
Coerced: TypeAlias = Any
