"""Servers: starting Prefect's, launching flows on it, serving deployments, and guarding pages."""
