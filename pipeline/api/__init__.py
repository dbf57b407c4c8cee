"""The public functions that span several layers: a whole plan, and tables as files."""

__all__: list[str] = []
