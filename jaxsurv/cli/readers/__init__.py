"""Reads the data files that are named on the command line."""
