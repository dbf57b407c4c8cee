"""The ways from a design problem to a table, one in each folder. Only ``api`` imports them."""

__all__: list[str] = []
