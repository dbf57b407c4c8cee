"""The search among ring tables, for the aligned fit."""

__all__: list[str] = []
