"""Gradient tables: their values, uniform designs, subsets, order and files."""

__all__: list[str] = []
