"""The viewer: a map of a run's files, its pixel inspector, and the service's list of runs."""
