"""A table's precision by the Cramér-Rao bound."""

__all__: list[str] = []
