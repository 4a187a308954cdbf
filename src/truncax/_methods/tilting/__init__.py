"""Minimax tilting (Botev 2017, JRSS B 79, 125–148)."""
