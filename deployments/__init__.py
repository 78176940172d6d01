"""The deployments, shipped in the package so that ``cloudfree serve`` reads the same file."""
