"""Masses and densities, by numerical integration."""
