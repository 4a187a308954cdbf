"""Rejection from a radial envelope, for regressions with few coefficients."""
