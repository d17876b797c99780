"""Inverse problems with a generative prior."""
