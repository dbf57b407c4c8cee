"""How far movement shifts regional means, and how strong a fault must be to be found."""

import numpy as np

from dwiplan.pipeline.correction.levels import at_one_level
from dwiplan.pipeline.correction.noise import CLIPPED, interior
from dwiplan.pipeline.correction.noise_checks import clipped_share, sign_of_denoising
from tests.altered_scans import PATHS, by_mppca, halves, moved, regional_means, with_data
from tests.pipeline.correction.test_position import phantom_cord
from tests.support import read_run, real_cord, real_stem

from .markdown import percent, table


def _movement(scan, mask):
    regions = mask, *halves(mask)
    still = regional_means(scan, regions)
    errors = np.abs(
        [regional_means(moved(scan, path), regions) / still - 1 for path in PATHS.values()]
    )
    return [
        percent(errors[:, 0].max(), 1),
        *(percent(e, 1) for e in errors[:, 1:].max(axis=(0, 1))),
    ]


def _weakest(strengths, is_found):
    found = next((strength for strength in strengths if is_found(strength)), None)
    return "not found" if found is None else percent(found)


def _noise(scan, mask):
    times, denoised = np.linspace(0, 1, len(scan.scheme)), by_mppca(scan).data

    def level_found(gains):
        levelled = at_one_level(with_data(scan, scan.data * gains))
        return bool(levelled.level_doubt or len(levelled.notes) > len(scan.notes))

    def mix_found(share):
        return sign_of_denoising(with_data(scan, share * denoised + (1 - share) * scan.data))

    def clipping_found(share):
        top = np.quantile(scan.data[interior(mask)][:, ~scan.scheme.weighted], 1 - share)
        return clipped_share(with_data(scan, np.minimum(scan.data, top)), interior(mask)) > CLIPPED

    sizes = np.arange(0.02, 0.31, 0.02)
    return [
        _weakest(sizes, lambda size: level_found(1 + size * (times > 0.5))),
        _weakest(sizes, lambda size: level_found(1 - size * times)),
        _weakest(np.arange(0.5, 1.01, 0.05), mix_found),
        _weakest(np.arange(0.005, 0.1, 0.01), clipping_found),
    ]


def figures(_):
    cords = {name: real_cord(name) for name in ("sub-01", "sub-02")}
    brain = read_run(real_stem("sub-oblique_acq-ortho"))
    brain = with_data(brain, brain.data[:, :, 12:24])
    moving = [
        (name, *_movement(*pair)) for name, pair in {**cords, "Phantom": phantom_cord()}.items()
    ]
    scans = {**cords, "Brain": (brain, brain.data[..., 0] > np.percentile(brain.data[..., 0], 70))}
    return "\n\n".join([
        table(("Cord", "Whole, any quantity", "Halves: FA", "MD", "Axial", "Radial"), moving),
        table(
            ("Scan", "Step of gain", "Drift", "Share of MP-PCA in the image", "Clipped b=0 values"),
            [(name, *_noise(*pair)) for name, pair in scans.items()],
        ),
    ])  # fmt: skip
