"""Scans whose quality measures stand out from the study's, to be looked at by eye."""

from collections.abc import Mapping

import numpy as np

from .scans import StudyScan

_FEWEST_SCANS = 5
_MODIFIED_Z = 3.5  # Iglewicz and Hoaglin (1993)
# Measures for which less is worse, and for each measure the least difference that matters.
_LOWER_IS_WORSE = ("snr", "coverage")
_LEAST_DIFFERENCE = {
    "snr": 1.0,
    "motion": 0.3,
    "dropped_fraction": 0.03,
    "shot_noise": 0.03,
    "largest_tilt": 5.0,
    "coverage": 0.05,
    "mask_offset": 0.5,
    "fluid_fraction": 0.1,
}


def outliers(measure: str, values: Mapping[StudyScan, float]) -> list[StudyScan]:
    """The scans that are far worse than the median of their site, or of all at a small site."""
    found = []
    for site in dict.fromkeys(scan.site for scan in values):
        own = {scan: value for scan, value in values.items() if scan.site == site}
        peers = np.array(list((own if len(own) >= _FEWEST_SCANS else values).values()))
        if len(peers) < _FEWEST_SCANS:
            continue
        median = np.median(peers)
        deviation = 1.4826 * np.median(np.abs(peers - median))
        limit = max(_MODIFIED_Z * deviation, _LEAST_DIFFERENCE[measure])
        sign = -1 if measure in _LOWER_IS_WORSE else 1
        found += [scan for scan, value in own.items() if sign * (value - median) > limit]
    return found
