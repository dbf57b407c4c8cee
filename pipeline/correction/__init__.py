"""Motion, eddy currents, outliers and noise."""

__all__: list[str] = []
