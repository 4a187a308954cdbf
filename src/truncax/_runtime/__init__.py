"""Tiles, programs, result codes, and the one description of the hardware."""
