"""Matrices of whole rows, folded by their symmetries and cut into tiles."""
