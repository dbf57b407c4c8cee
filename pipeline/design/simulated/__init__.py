"""Design by simulated fits: the search behind ``--improve``."""

__all__: list[str] = []
