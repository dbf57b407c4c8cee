"""Tables that minimise the Cramér-Rao bound, and the certificate of how near they come."""

__all__: list[str] = []
