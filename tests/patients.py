"""Patients with known truth: disease painted into real cords' tensors, and into a drawn cord."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import RegionSettings, Settings, read_plan, read_table
from dwiplan.pipeline.api.measuring import measure_session, session_regions
from dwiplan.pipeline.api.planning import register_scans
from dwiplan.pipeline.core.errors import BadData
from dwiplan.pipeline.core.notices import Severity
from dwiplan.pipeline.measurement.usability import reasons_to_set_aside
from dwiplan.pipeline.scans.runs import run_files

from .kits import preset_kit
from .replay import Tissue, real_cord_tissue, with_noise
from .support import ROOT, save_image, write_run

KIT = ROOT / "tests/data/release-847ed9f/kit/study_scheme.json"
TABLES = "kit", "uniform", "short kit"
QUANTITIES = "fa", "md", "axial", "radial"
# Axial and radial diffusivity in µm²/ms, and the signal at b=0 over the healthy tissue's.
LESION, OEDEMA, SYRINX, DIFFUSE = (1.3, 1.0, 1.1), (2.0, 1.4, 1.2), (2.7, 2.4, 1.4), (1.5, 0.8, 1)
INFARCT, MYELOMALACIA, TUMOUR = (0.8, 0.3, 1.5), (2.2, 1.7, 1.0), (1.6, 1.3, 1.6)
IN_PLANE = ndimage.generate_binary_structure(2, 1)[..., None]


@cache
def plans_named(name):
    """The "kit" is a released one, whose directions are not balanced. The short kit is today's."""
    if name == "uniform":
        return []
    return [read_plan(KIT) if name == "kit" else preset_kit("aligned", True)]


@cache
def table_named(name):
    plans = plans_named(name)
    return plans[0].scheme if plans else read_table(ROOT / "tests/data/consensus.b")


def drawn_cord(radii=(5.5, 4.0), fluid=3.5, slices=12, shape=(56, 40)):
    """An even tube in fluid and muscle, along the kit's axis: axial 1.8, radial 0.35, FA 0.777."""
    shape, sizes = np.array([*shape, slices]), np.array([0.8, 0.8, 5])
    turn = Rotation.from_euler("x", -6.3, degrees=True).as_matrix()
    affine = np.eye(4)
    affine[:3, :3] = turn * sizes
    x, y, _ = np.moveaxis((np.moveaxis(np.indices(shape), 0, -1) - (shape - 1) / 2) * sizes, -1, 0)
    cord, canal = ((x / (radii[0] + m)) ** 2 + (y / (radii[1] + m)) ** 2 < 1 for m in (0, fluid))
    s0 = np.select([cord, canal], [1000.0, 2000], 150)
    tissues = [[0.35, 0.35, 1.8], [3, 3, 3]]
    eigenvalues = 1e-3 * np.select([cord[..., None], canal[..., None]], tissues, 1.4)
    return Tissue(s0, eigenvalues, np.broadcast_to(turn, (*shape, 3, 3)), cord, affine, 0)


@cache
def healthy(cord):
    """The real cords are cropped to 50 mm around them, which saves time."""
    if cord == "drawn":
        return drawn_cord()
    tissue = real_cord_tissue(cord)
    middle = round(np.argwhere(tissue.mask)[:, 0].mean())
    part = slice(middle - 29, middle + 29)
    images = ("s0", "eigenvalues", "eigenvectors", "mask")
    return replace(tissue, **{name: getattr(tissue, name)[part] for name in images})


def sizes_of(tissue):
    return np.linalg.norm(tissue.affine[:3, :3], axis=0)


def offsets(tissue):
    """Each voxel's place (x, y, z, 2) relative to the cord's centre in its slice, in voxels."""
    planes = np.moveaxis(tissue.mask, 2, 0)
    centres = np.array([ndimage.center_of_mass(plane) for plane in planes])
    return np.moveaxis(np.indices(tissue.mask.shape)[:2], 0, -1) - centres


def painted(tissue, where, disease):
    """A real cord's edge is blurred, so voxels beside the mask change by their share of cord."""
    axial, radial, brightness = disease
    old, new = tissue.eigenvalues, 1e-3 * np.array([radial, radial, axial])
    away, nearest = ndimage.distance_transform_edt(~tissue.mask, (1, 1, 99), return_indices=True)
    beside = old[*nearest]
    share = np.clip(np.ptp(old, axis=-1) / np.ptp(beside, axis=-1).clip(1e-4), 0, 1)
    share = np.where(tissue.mask, 1, share) * (where[*nearest] & (away < 2.1))
    eigenvalues = (old + share[..., None] * (new - beside)).clip(1e-4, 3.2e-3)
    return replace(tissue, eigenvalues=eigenvalues, s0=tissue.s0 * (1 + share * (brightness - 1)))


def resampled(tissue, sources):
    """The tissue that each voxel takes from the nearest one to its ``sources`` in its slice."""
    x, y = np.moveaxis(
        np.clip(np.rint(sources).astype(int), 0, np.array(tissue.mask.shape[:2]) - 1), -1, 0
    )
    index = x, y, np.arange(tissue.mask.shape[2])
    images = ("s0", "eigenvalues", "eigenvectors", "mask")
    return replace(tissue, **{name: getattr(tissue, name)[index] for name in images})


def shrunk(tissue, slices, factors, filling):
    """The cord with its rim, scaled in these slices. ``filling`` is (brightness, diffusivity)."""
    grid = np.moveaxis(np.indices(tissue.mask.shape)[:2], 0, -1)
    small = resampled(tissue, grid + offsets(tissue) * (1 / np.array(factors) - 1))
    in_plane = np.ones((3, 3, 1))
    vacated = ndimage.binary_dilation(tissue.mask, in_plane, 2) & slices
    kept = ndimage.binary_dilation(small.mask, in_plane) & slices
    brightness, diffusivity = filling
    s0 = np.where(vacated, brightness * np.median(tissue.s0[tissue.mask]), tissue.s0)
    eigenvalues = np.where(vacated[..., None], 1e-3 * diffusivity, tissue.eigenvalues)
    return replace(
        tissue,
        s0=np.where(kept, small.s0, s0),
        eigenvalues=np.where(kept[..., None], small.eigenvalues, eigenvalues),
        eigenvectors=np.where(kept[..., None, None], small.eigenvectors, tissue.eigenvectors),
        mask=np.where(slices, small.mask, tissue.mask),
    )


def curved(tissue, degrees):
    """An S-curve from side to side, with a period of 60 mm or of the slab, if that is longer."""
    sizes, count = sizes_of(tissue), tissue.mask.shape[2]
    wave = 2 * np.pi / max(60, count * sizes[2])
    phases = wave * sizes[2] * (np.arange(count) - (count - 1) / 2)
    slope = np.tan(np.radians(degrees))
    sources = np.moveaxis(np.indices(tissue.mask.shape)[:2], 0, -1).astype(float)
    sources[..., 0] -= slope / wave * np.sin(phases) / sizes[0]
    moved = resampled(tissue, sources)
    axes = tissue.affine[:3, :3] / sizes
    about = np.cross(axes[:, 2], axes[:, 0])
    turns = Rotation.from_rotvec(np.arctan(slope * np.cos(phases))[:, None] * about).as_matrix()
    return replace(moved, eigenvectors=turns @ moved.eigenvectors)


def diseased(tissue, kind, rng):
    count = tissue.mask.shape[2]

    def stretch(share, start=None):
        length = max(round(share * count), 1)
        start = rng.integers(1, count - length) if start is None else start % (count - length + 1)
        return (np.arange(count) >= start) & (np.arange(count) < start + length)

    x, y = np.moveaxis(offsets(tissue) * sizes_of(tissue)[:2], -1, 0)
    cord, either = tissue.mask, [LESION, OEDEMA][rng.integers(2)]
    if kind == "focal lesion":
        angle = rng.uniform(0, 2 * np.pi)
        near = np.hypot(x - 4 * np.cos(angle), y - 3 * np.sin(angle)) < 3.2
        return painted(tissue, cord & near & stretch(0.3), either)
    if kind == "compression":
        slices = stretch(0.25)
        flat = shrunk(tissue, slices, (1, 0.6), (0.3, 1.4))
        return painted(flat, flat.mask & slices, DIFFUSE)
    if kind == "tumour":
        slices = stretch(0.3)
        swollen = shrunk(tissue, slices, (1.4, 1.5), (0.3, 1.4))
        return painted(swollen, swollen.mask & slices, TUMOUR)
    paint = {
        "infarct": lambda: painted(tissue, cord & (y > -1) & (abs(x) < 4) & stretch(0.6), INFARCT),
        "myelomalacia": lambda: painted(tissue, cord & (x > 1.5) & stretch(0.6), MYELOMALACIA),
        "haemorrhage": lambda: replace(
            tissue,
            s0=tissue.s0 * np.where((np.hypot(x / 3.5, y / 2.3) < 1) & stretch(0.3), 0.12, 1),
        ),
        "long lesion": lambda: painted(tissue, cord & stretch(rng.uniform(0.4, 0.7)), LESION),
        "oedema": lambda: painted(tissue, cord & stretch(0.3), OEDEMA),
        "syrinx": lambda: painted(
            tissue, cord & (np.hypot(x, y) < rng.uniform(2, 5)) & stretch(0.35), SYRINX
        ),
        "atrophy": lambda: shrunk(tissue, np.ones(count, bool), (0.71, 0.71), (1.7, 3.0)),
        "diffuse loss": lambda: painted(tissue, cord, DIFFUSE),
        "scoliosis": lambda: curved(tissue, rng.uniform(10, 30)),
        "lower end": lambda: painted(tissue, cord & stretch(0.25, 0), either),
        "upper end": lambda: painted(tissue, cord & stretch(0.25, -1), either),
    }
    return paint[kind]()


KINDS = (
    "focal lesion", "long lesion", "oedema", "syrinx", "compression", "atrophy", "diffuse loss",
    "scoliosis", "lower end", "upper end",
)  # fmt: skip
FURTHER_KINDS = "infarct", "myelomalacia", "tumour", "haemorrhage"


def inside_rim(mask):
    return ndimage.binary_erosion(mask, IN_PLANE)


def true_means(tissue, where=None):
    """By default of the voxels that should count: those inside the rim that have any signal."""
    has_signal = tissue.s0 > 0.3 * np.median(tissue.s0[tissue.mask])
    values = tissue.eigenvalues[inside_rim(tissue.mask) & has_signal if where is None else where]
    mean = values.mean(axis=1, keepdims=True)
    fa = np.sqrt(1.5 * ((values - mean) ** 2).sum(axis=1) / (values**2).sum(axis=1))
    return np.array([fa.mean(), mean.mean(), values[:, 2].mean(), values[:, :2].mean()])


class Condition(NamedTuple):
    """``motion`` is the standard deviation of each volume's shift, in mm."""

    cord: str
    table: str = "kit"
    snr: float = 15
    motion: float = 0
    with_mask: bool = False
    seed: int = 0
    coils: int = 1


def conditions(cord, seed):
    """Every table at two noise levels, and then the uniform one with the floor of six coils."""
    ways = list(product((0, 0.4), (False, True)))
    choices = [(*setup, *way, 1) for setup in product(TABLES, (6, 20)) for way in ways]
    choices += [("uniform", 6, *way, 6) for way in ways]
    return [Condition(cord, *each, seed + k, coils) for k, (*each, coils) in enumerate(choices)]


def acquired(tissue, condition):
    """The noise and the motion depend on the seed alone. The first volumes lie still."""
    signals = tissue.signals(table_named(condition.table))
    rng = np.random.default_rng([condition.seed, 1])
    for volume in range(4, signals.shape[3]) if condition.motion else ():
        shift = rng.normal(0, condition.motion, 2) / sizes_of(tissue)[:2]
        signals[..., volume] = ndimage.shift(signals[..., volume], (*shift, 0), mode="nearest")
    usual = healthy(condition.cord)
    sigma = np.median(usual.s0[usual.mask]) / condition.snr
    return with_noise(signals, sigma, condition.seed, condition.coils)


@dataclass(frozen=True, eq=False)
class Outcome:
    """``flags`` are the codes of the grave warnings, and of the reasons to set the scan aside."""

    means: np.ndarray
    flags: set
    mask: np.ndarray = None
    record: object = None
    run: object = None
    maps: dict = None


def fitted(values, tissue, condition, anatomy="cord", lesion=None, plans=None):
    """What the fit stage makes of these images."""
    table, settings = table_named(condition.table), Settings(region=RegionSettings(anatomy=anatomy))
    with tempfile.TemporaryDirectory() as folder:
        stem = write_run(
            Path(folder), "sub-01", values, tissue.affine, table.bvals, table.directions
        )
        mask = save_image(Path(folder, "mask.nii"), tissue.mask, tissue.affine)
        files = run_files(stem.with_suffix(".nii.gz"))
        if lesion is not None:
            lesion = save_image(Path(folder, "lesion.nii"), lesion, tissue.affine)
        try:
            runs, region = register_scans(
                [files], mask if condition.with_mask else None, settings, 1, lesion
            )
            (run,) = runs
        except BadData:
            return Outcome(np.full(4, np.nan), {"refused"})
    regions = session_regions(run, region, None, None, settings)
    plans = plans_named(condition.table) if plans is None else plans
    (scan,) = measure_session([run], region, regions, settings, plans, threads=1)
    flags = {each.code for each in scan.record.warnings if each.severity <= Severity.ROUGH}
    flags |= {reason.code for reason in reasons_to_set_aside(scan.record, scan.values)}
    means = np.array([value.mean for value in scan.values] or [np.nan] * 4)
    stored = run.scan.storage.to_stored
    maps = {name: stored(values) for name, values in scan.fit.maps.items()} if scan.fit else {}
    return Outcome(means, flags, stored(region.mask), scan.record, run, maps)


def examined(tissue, condition, anatomy="cord"):
    return fitted(acquired(tissue, condition), tissue, condition, anatomy)


class Patient(NamedTuple):
    """Each quantity's change from the same cord when healthy, as found and in truth."""

    condition: Condition
    kind: str
    found: np.ndarray
    true: np.ndarray
    flags: set

    @property
    def is_right(self):
        """FA's change lies within 10 % of the true one, or within 0.01."""
        return bool(abs(self.found[0] - self.true[0]) <= max(0.1 * abs(self.true[0]), 0.01))

    @property
    def names_true_cause(self):
        return self.kind == "scoliosis" and self.flags == {"outside-cone"}


def ill_tissue(condition, kind):
    rng = np.random.default_rng([condition.seed, (KINDS + FURTHER_KINDS).index(kind)])
    return diseased(healthy(condition.cord), kind, rng)


def patients(condition, kinds=KINDS):
    well = healthy(condition.cord)
    before = examined(well, condition).means
    for kind in kinds:
        ill = ill_tissue(condition, kind)
        after = examined(ill, condition)
        true = true_means(ill) - true_means(well)
        yield Patient(condition, kind, after.means - before, true, after.flags)
