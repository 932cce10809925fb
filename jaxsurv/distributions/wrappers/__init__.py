"""Distributions that modify another: effects of covariates, cure, conditioning and a background hazard."""
