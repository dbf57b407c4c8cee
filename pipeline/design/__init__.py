"""Priors, criteria, optimisers, the lower bound and sequence timing."""

__all__: list[str] = []
