"""The output folder: what is written there, and reading it back."""

__all__: list[str] = []
