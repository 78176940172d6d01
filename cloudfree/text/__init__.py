"""Dates, seasons, tables, paths and encodings, as people type and save them."""
