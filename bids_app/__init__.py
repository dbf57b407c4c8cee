"""Command lines, BIDS discovery, derivatives and reports."""

__all__: list[str] = []
