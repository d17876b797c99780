"""Quadratic assignment."""
