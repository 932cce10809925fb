"""The lasso, for any kind of regression."""
