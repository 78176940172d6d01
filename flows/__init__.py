"""The four Prefect flows, and the chain of tasks that each chunk goes through."""
