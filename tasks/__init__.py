"""The pipeline's steps as Prefect tasks, and the runner that calls them."""
