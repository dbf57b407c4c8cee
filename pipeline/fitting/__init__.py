"""Estimators and their compiled kernels."""

__all__: list[str] = []
