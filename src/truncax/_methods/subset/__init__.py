"""Tilting on a subset of the constraints, and rejection on the others."""
