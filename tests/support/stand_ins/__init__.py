"""Loopback stand-ins that enforce what each provider's documentation says."""
