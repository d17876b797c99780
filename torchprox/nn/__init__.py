"""Layers."""

from torchprox.nn._factorize import factorize

__all__ = ["factorize"]
