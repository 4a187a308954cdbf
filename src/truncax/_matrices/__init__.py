"""The matrix of a problem, dense or sparse, behind one protocol."""
