"""Judging and choosing models: scores of prediction, calibration, cross-validation and the lasso's path."""
