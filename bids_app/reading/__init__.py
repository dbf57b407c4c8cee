"""Reading a data set: its runs, its masks and the work that they call for."""

__all__: list[str] = []
