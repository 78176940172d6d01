"""The four Prefect flows. Each runs a command of ``pipeline.commands`` with its steps as tasks."""
