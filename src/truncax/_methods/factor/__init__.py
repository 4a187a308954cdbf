"""Coupling from the past with factor bounds, for regressions with many coefficients."""
