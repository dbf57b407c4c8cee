"""A study's subjects together: who is included, their scatter, and sample sizes."""

__all__: list[str] = []
