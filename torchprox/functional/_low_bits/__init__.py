"""Weights of few bits, with a scale for each group."""
