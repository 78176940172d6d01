"""Prefect flows, and the machinery that runs them."""
