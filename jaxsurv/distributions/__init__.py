"""Lifetime distributions: the base class, one file a family, and the wrappers."""
