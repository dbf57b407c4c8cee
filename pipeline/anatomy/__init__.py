"""The region, the cord, the tract and its cone."""

__all__: list[str] = []
