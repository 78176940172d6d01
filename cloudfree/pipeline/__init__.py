"""A job from its search to its files, in plain Python. Start with ``commands``."""
