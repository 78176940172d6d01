"""Measuring a result."""
