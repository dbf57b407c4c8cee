"""The search for a table without derivatives, for any fit."""

__all__: list[str] = []
