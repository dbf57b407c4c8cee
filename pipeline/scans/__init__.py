"""Images, sidecars and runs, as users bring them."""

__all__: list[str] = []
