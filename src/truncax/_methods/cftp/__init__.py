"""Coupling from the past: the coupler φ, the window and the backward loop."""
