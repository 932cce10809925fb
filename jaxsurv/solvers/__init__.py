"""Maximises objectives: Newton's method, the lasso, optax and `mle`, with their coordinates and penalties."""
