"""What a flow needs while it runs: retries, batches, threads, the cluster and progress."""
