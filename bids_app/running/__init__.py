"""Running a data set: the two levels, Nipype's plugins and the environment."""

__all__: list[str] = []
