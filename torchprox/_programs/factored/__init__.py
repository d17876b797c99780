"""Semidefinite programs on a low-rank factor U of X = UUᵀ, after Burer and Monteiro."""
