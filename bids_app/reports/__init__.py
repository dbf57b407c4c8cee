"""Figures, HTML reports and terminal summaries."""

__all__: list[str] = []
