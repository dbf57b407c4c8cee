"""The design problem, how good a table is for it, and the decision that follows."""

__all__: list[str] = []
