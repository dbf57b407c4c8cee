"""Simulated signals and fits, and the phantom."""

__all__: list[str] = []
