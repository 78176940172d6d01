"""Servers, scenes and plain NumPy references that the tests share."""
