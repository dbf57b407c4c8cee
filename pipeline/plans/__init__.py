"""The plan: a table with its figures and files, and whether a scan acquired it."""

__all__: list[str] = []
