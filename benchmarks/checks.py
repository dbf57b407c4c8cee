"""The bvec check, dropouts and the muscle preset, on the real scans."""

from concurrent.futures import ProcessPoolExecutor

import nibabel as nib
import numpy as np

from dwiplan.pipeline import RegionSettings, Settings, plan_scan
from dwiplan.pipeline.anatomy.bvec_check import check_bvec
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.correction.outliers import find_outliers
from dwiplan.pipeline.simulation.phantom import Phantom
from tests.kits import still
from tests.pipeline.anatomy.test_bvec_check import SCANS, mistakes_of
from tests.pipeline.correction.test_dropouts import dimmed
from tests.support import CORDS, DATA, angle, read_run, real_stem, run
from tests.tissues import scanned

from .markdown import percent, table


def muscle_axes(data, folder, label):
    """Ours and MRtrix3's, for the same label and FA threshold."""
    stem, labels = (
        data / f"muscle/{part}sub-01/dwi/sub-01" for part in ("", "derivatives/labels/")
    )
    region = RegionSettings(anatomy="muscle", labels=(label,))
    settings = Settings(region=region)
    ours = plan_scan(f"{stem}_dwi.nii.gz", settings, mask=f"{labels}_dseg.nii.gz")
    if not (folder / "v.nii").exists():
        table = "-fslgrad", f"{stem}_dwi.bvec", f"{stem}_dwi.bval"
        run("dwi2tensor", "-quiet", f"{stem}_dwi.nii.gz", folder / "dt.nii", *table)
        run("tensor2metric", "-quiet", folder / "dt.nii", "-vector", folder / "v.nii")
    vectors = nib.load(folder / "v.nii").get_fdata()[
        nib.load(f"{labels}_dseg.nii.gz").get_fdata() == label
    ]
    fa = np.linalg.norm(vectors, axis=1)
    fibres = vectors[fa > 0.1] / fa[fa > 0.1, None]
    return ours, np.linalg.eigh(fibres.T @ fibres)[1][:, -1]


def _bvec(name):
    """Any mistake moves some tract of a brain."""
    scan, axis = read_run(real_stem(name)), CORDS.get(name, [None])[0]
    found = list(mistakes_of(scan))
    grave = [c.verdict for turn, c in found if axis is None or angle(turn @ axis, axis) > 5]
    missed = sum(check.verdict == "agrees" for _, check in found)
    caught = f"{grave.count('disagrees')} of {len(grave)} caught, {missed} passed as `agrees`"
    return f"bvec of {name}", f"`{check_bvec(scan).verdict}`; mistakes: {caught}"


def _dropouts(subject):
    cases = (0.15, (0.6, 0.6)), *((0.25, losses) for losses in ((0.4, 0.8), (0.4, 0.4), (0.8, 0.8)))
    found = [dimmed(subject, *case, seed) for case in cases for seed in range(3)]
    axial, radial = np.abs([change for change, _ in found]).max(axis=0)
    least = min(share for _, share in found)
    return (
        f"Dropouts in {subject}, worst of {len(found)}",
        f"axial {percent(axial, 1)}, radial {percent(radial, 1)}; {percent(least)} found",
    )


def figures(folder):
    with ProcessPoolExecutor(available_cores()) as pool:
        rows = [*pool.map(_bvec, SCANS), *pool.map(_dropouts, CORDS)]
    phantoms = (scanned(Phantom(snr=snr, motion=0, eddy=0))[:2] for snr in (6, 10, 20))
    dropped = max(find_outliers(*phantom, still(*phantom).noise).mean() for phantom in phantoms)
    rows.append(("Slices dropped from clean phantoms, SNR 6 to 20", percent(dropped, 1)))
    apart = [
        angle(ours.prior.axis, theirs)
        for ours, theirs in (muscle_axes(DATA, folder, label) for label in (13, 17, 19))
    ]
    rows.append(("Muscles 13, 17, 19: axis, from MRtrix3's", ", ".join(f"{a:.1f}°" for a in apart)))
    return table(["Measure", "Result"], rows)
