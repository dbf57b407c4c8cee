"""From a DICOM folder to a BIDS data set and its plans."""

__all__: list[str] = []
