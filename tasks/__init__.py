"""The Prefect tasks, one file a step. Each is a thin call into the library."""
