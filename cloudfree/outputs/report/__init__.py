"""The summary and the report: what a run tells programs and people."""
