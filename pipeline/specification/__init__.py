"""From what the user gave to one resolved design problem."""

__all__: list[str] = []
