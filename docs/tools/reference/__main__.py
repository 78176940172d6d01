"""Writes docs/reference."""

from pathlib import Path

from docs.tools.reference import pages

for name, text in pages().items():
    (Path(__file__).parents[2] / "reference" / name).write_text(text)
