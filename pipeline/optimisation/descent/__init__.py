"""Stochastic gradient descent on simulated fits."""

__all__: list[str] = []
