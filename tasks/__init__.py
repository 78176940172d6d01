"""Prefect tasks: retries, cache keys and storage around calls into the library."""
