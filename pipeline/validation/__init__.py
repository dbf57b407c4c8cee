"""Measured precision: bootstrap, statistics, simulation and tracking."""

__all__: list[str] = []
