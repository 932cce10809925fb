"""The built-in families, one to a file, and the standard laws that several of them share."""
