"""The computer that a run is on: its cores and memory, and compiling for it."""
