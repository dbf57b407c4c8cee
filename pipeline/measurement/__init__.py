"""One scan's maps, regional values and quality."""

__all__: list[str] = []
