"""Restoring images from linear measurements."""
