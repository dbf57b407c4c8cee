"""An evolution strategy on simulated fits, for an analysis without derivatives."""

__all__: list[str] = []
