"""Whether a scan's noise is what every figure assumes: independent, Rician and unclipped."""

import numpy as np
from scipy import fft

from ..core.geometry import Array
from ..scans.scan import Scan

DENOISED_UNEVENNESS = 1.85  # raw brains reach 1.5, or 1.75 if zero-filled; MP-PCA gives 2 to 3
# Image types of vendors' denoising: Siemens' Deep Resolve Boost, Gain and Sharp, and others.
_DENOISING_TYPES = {"DRB", "DRG", "DRS", "DENOISED", "DL", "AICE"}
_SIDES = (10, 20, 40)  # of a patch, in voxels; interpolated images need larger ones
_VOLUMES, _PATCHES, _FREQUENCIES = (9, 20), (8, 250), (40, 96)  # the fewest, and the most
_FAINTEST = 0.07  # of the energy at low frequencies; below it, a frequency was not acquired
# The same over all components. Raw brains reach 2.1, and Patch2Self gives about 7.
_REGRESSED_UNEVENNESS = 3.5
_NEGATIVE_SHARE = 0.005
_FEWEST_AT_CEILING = 4


def _patches(scan: Scan, volumes: Array, side: int) -> Array:
    """Up to a few hundred, as (patches, side, side, volumes). Masked ones hold no noise."""
    corners = np.argwhere(np.ones(np.array(scan.shape) // [side, side, 1])) * [side, side, 1]
    corners = np.random.default_rng(0).permutation(corners)[: 2 * _PATCHES[1]]
    found = (scan.data[x : x + side, y : y + side, z][..., volumes] for x, y, z in corners)
    sound = [each for each in found if np.isfinite(each).all() and np.mean(each == 0) < 0.05]
    return np.array(
        [each for each in sound if np.ptp(each, axis=2).any()][: _PATCHES[1]], dtype=float
    )


def _fine_detail(patches: Array) -> Array | None:
    """Each patch's highest acquired frequencies (patches, frequencies, volumes), at equal energy.

    That undoes what interpolation does to the noise, and leaves little anatomy.
    """
    count, side, _, volumes = patches.shape
    centred = patches - patches.mean(axis=3, keepdims=True)
    spectra = fft.dctn(centred, axes=(1, 2), norm="ortho").reshape(count, -1, volumes)
    energies = (spectra**2).mean(axis=2)
    usual = np.median(energies / energies.mean(axis=1, keepdims=True), axis=0)
    heights = np.hypot(*np.indices((side, side))).ravel()
    low = np.median(usual[(heights > 1.5) & (heights < 3.5)])
    acquired = np.flatnonzero((heights > 1.5) & (usual > _FAINTEST * low))
    if len(acquired) < _FREQUENCIES[0]:
        return None
    acquired = acquired[np.argsort(heights[acquired], kind="stable")]
    fine = acquired[-min(len(acquired), _FREQUENCIES[1]) // 2 :]
    return np.asarray(spectra[:, fine] / np.sqrt(usual[fine])[:, None])


def _unevenness(detail: Array, share: float) -> float:
    """How unequal the weakest ``share`` of the components is, in the most even patches."""
    detail = detail / np.sqrt((detail**2).mean(axis=1, keepdims=True) + 1e-30)
    detail = detail - detail.mean(axis=2, keepdims=True)
    weak = np.linalg.eigvalsh(detail.mT @ detail)[:, 1 : 1 + int(share * detail.shape[2])]
    weak = np.maximum(weak, 1e-12)
    return float(np.quantile(np.log(weak.mean(axis=1)) - np.log(weak).mean(axis=1), 0.15))


def _shares_noise(scan: Scan) -> bool:
    """Whether the volumes' noise is not independent. False if the scan is too small to tell.

    Independent noise fills all components over the volumes alike. A denoiser keeps a few.
    """
    volumes = scan.scheme.main_shell[: _VOLUMES[1]]
    limits = {0.6: DENOISED_UNEVENNESS, 1.0: _REGRESSED_UNEVENNESS}
    for side in _SIDES if len(volumes) >= _VOLUMES[0] else ():
        if len(patches := _patches(scan, volumes, side)) < _PATCHES[0]:
            break
        if (detail := _fine_detail(patches)) is not None:
            pure = np.random.default_rng(0).normal(size=(_PATCHES[1], *detail.shape[1:]))
            return any(
                _unevenness(detail, share) / _unevenness(pure, share) > most
                for share, most in limits.items()
            )
    return False


def _image_types(scan: Scan) -> set[str]:
    kinds = (*(scan.sidecar.image_type or ()), *(scan.sidecar.image_type_text or ()))
    return {kind.upper() for kind in kinds}


def sign_of_denoising(scan: Scan) -> str | None:
    """In words, what shows that a scan was denoised."""
    if scan.sidecar.deep_learning or _image_types(scan) & _DENOISING_TYPES:
        return "its sidecar says so"
    return "its volumes share their noise" if _shares_noise(scan) else None


def is_real_valued(scan: Scan, sigma: float) -> bool:
    """Real parts, unlike magnitudes, have Gaussian noise. Interpolation seldom dips so low."""
    values = scan.data[::2, ::2][..., scan.scheme.main_shell[:8]]
    negative = (values < -0.7 * sigma).sum() / max(np.count_nonzero(values), 1)
    return bool(negative > _NEGATIVE_SHARE or "REAL" in _image_types(scan))


def clipped_share(scan: Scan, region: Array) -> float:
    """The share of the region's b=0 values that pile up at the top of the scale."""
    shares = []
    for volume in np.flatnonzero(~scan.scheme.weighted):
        values = np.nan_to_num(scan.data[..., volume])
        at_top = values == values.max()
        shares.append(at_top[region].mean() * (at_top.sum() >= _FEWEST_AT_CEILING))
    return float(np.mean(shares))
