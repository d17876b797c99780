"""Inverse problems with a generator as the prior."""
