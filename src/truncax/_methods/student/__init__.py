"""Minimax tilting for the Student-t (after Botev and L'Ecuyer 2015)."""
