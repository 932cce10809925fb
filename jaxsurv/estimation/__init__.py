"""The Newton solver, and the block engine that feeds it sums over rows."""
