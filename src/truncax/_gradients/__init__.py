"""Pathwise gradients of exact draws."""
