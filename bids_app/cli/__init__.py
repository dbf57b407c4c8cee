"""The three command lines."""

__all__: list[str] = []
