"""Prefect's servers: starting one, launching flows on it, and serving deployments."""
