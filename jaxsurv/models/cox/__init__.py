"""Cox models: risk sets, the fit, its predictions and its diagnostics."""
