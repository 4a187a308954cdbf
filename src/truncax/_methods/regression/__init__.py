"""What the methods for a tall factor share: the energy, bounds on it, and a rejection loop."""
