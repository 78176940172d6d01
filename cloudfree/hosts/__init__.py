"""Keeping to what a host allows, and waiting while it is throttling or down."""
