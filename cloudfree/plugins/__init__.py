"""Users' own masks and rules: plain NumPy functions, which a job knows only by name."""
