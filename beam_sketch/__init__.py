"""Sketch a matrix too big for memory into a small sparse one, close in spectral norm."""

__version__ = "0.1.0"
