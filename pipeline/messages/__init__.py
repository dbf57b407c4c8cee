"""Codes and numbers, put into words."""

__all__: list[str] = []
