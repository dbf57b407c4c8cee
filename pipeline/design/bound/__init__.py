"""Design by the Cramér-Rao bound: its criteria, their optimisers and the certificate."""

__all__: list[str] = []
