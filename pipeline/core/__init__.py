"""What every layer shares: errors, files, records, settings, geometry and threads."""

__all__: list[str] = []
