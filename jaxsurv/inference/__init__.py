"""From estimates to their errors: influence, the sandwich, censoring weights, intervals, tests and profiles."""
