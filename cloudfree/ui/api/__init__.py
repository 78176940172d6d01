"""The Python API. Its public names are those that ``cloudfree`` itself exports."""
