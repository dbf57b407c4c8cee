"""Figures of a scan's correction, and of a preliminary scan's region and cone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...pipeline.anatomy.measure import Measurement
from ...pipeline.anatomy.tract import Maps
from ...pipeline.core.geometry import Array, angle_between, same_grid
from ...pipeline.core.missing import finite_mean
from ...pipeline.correction.corrected import Corrected
from ...pipeline.correction.motion import Motion, resample
from ...pipeline.scans.scan import Scan
from .drawing import BLUE, COLOURS, ORANGE, RED, blank_figure, new_figure, to_png
from .mosaic import MARGIN, Crops, axis_label, draw_outline

_MOST_SLICES = 7
_GREY: dict[str, Any] = {"cmap": "gray", "origin": "lower"}
_SMOOTH: dict[str, Any] = {"origin": "lower", "interpolation": "bilinear"}


def _correction(scan: Scan, run: Corrected, region: Array) -> bytes:
    margins = {"left": 0.06, "right": 0.99, "bottom": 0.11, "top": 0.94}
    places = margins | {"wspace": 0.25, "hspace": 0.55}
    figure, axes = new_figure(4.4, 3, 2, width_ratios=[1.1, 2, 2], gridspec_kw=places)
    crops = Crops(scan, region)
    depth = crops.present[len(crops.present) // 2]
    centre = np.rint(np.argwhere(crops.crop(region, depth)).mean(axis=0)).astype(int)
    labels = [f"{axis_label(scan, axis)} (mm)" for axis in (0, 1)]
    for title, shown, panels in [("Before", scan, axes[:3]), ("After", run.scan, axes[3:])]:
        crop = np.ma.masked_invalid(crops.crop(shown.data, depth))
        size = np.array(crop.shape[:2]) * scan.sizes[:2]
        mean = crop[..., scan.scheme.weighted].mean(axis=2)
        panels[0].imshow(mean.T, **_GREY, extent=(0, size[0], 0, size[1]))
        panels[0].set(title=f"{title}: mean weighted", xlabel=labels[0], ylabel=labels[1])
        for axis, panel in enumerate(panels[1:]):
            middle = centre[1 - axis]
            lines = np.moveaxis(crop, axis, 0)[:, max(middle - 2, 0) : middle + 3].mean(axis=1)
            lines = lines / np.ma.maximum(lines.max(axis=0), 1e-30)
            extent = (-0.5, lines.shape[1] - 0.5, 0, size[axis])
            panel.imshow(lines, **_GREY, aspect="auto", extent=extent)
            panel.set(
                title=f"{title}: profile in each volume", xlabel="Volume", ylabel=labels[axis]
            )
    for panel in axes:
        for text in (panel.title, panel.xaxis.label, panel.yaxis.label):
            text.set_fontsize(9)
    return to_png(figure)


def _slice_signals(run: Corrected, region: Array) -> Array:
    """Mean signals (slices, volumes), relative to the usual ones of each slice and each volume."""
    means = np.full(run.outliers.shape, np.nan)
    for depth in np.flatnonzero(region.any(axis=(0, 1))):
        means[depth] = finite_mean(run.scan.data[:, :, depth][region[..., depth]], 0)
    relative = means / finite_mean(means, 0)
    return np.asarray(relative / finite_mean(relative, 1)[:, None])


def _motion(runs: Sequence[Corrected], region: Array) -> bytes:
    """The volumes of several runs follow one another."""
    places = {"left": 0.075, "right": 0.99, "bottom": 0.18, "top": 0.89, "wspace": 0.36}
    figure, (shifts, turns, outliers) = new_figure(2.7, 3, gridspec_kw=places)
    rows = [row for run in runs for row in run.confounds]
    for axis, letter, colour in zip("xyz", "RAS", COLOURS, strict=False):
        shifts.plot([getattr(row, f"trans_{axis}") for row in rows], color=colour, label=letter)
        turns.plot(np.degrees([getattr(row, f"rot_{axis}") for row in rows]), color=colour)
    rejected = np.flatnonzero([row.transform_rejected for row in rows])
    shifts.plot(rejected, np.zeros(len(rejected)), "x", color=RED)
    shifts.legend(
        frameon=False, ncols=3, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 1.15)
    )
    stored = np.argsort(runs[0].scan.storage.slice_numbers)
    signals = np.hstack([_slice_signals(run, region) for run in runs])[stored]
    has_region = np.asarray(region.any(axis=(0, 1)))
    dropped = np.hstack([run.outliers & has_region[:, None] for run in runs])[stored]
    outliers.imshow(signals, **_GREY, aspect="auto", vmin=0.6, vmax=1.3, interpolation="nearest")
    outliers.plot(*np.nonzero(dropped.T), "s", color=RED, markersize=4)
    outliers.yaxis.get_major_locator().set_params(integer=True)
    shifts.set(xlabel="Volume", ylabel="Shift (mm)")
    turns.set(xlabel="Volume", ylabel="Rotation (°)")
    outliers.set(xlabel="Volume", ylabel="Slice")
    shots = has_region.sum() * len(rows)
    outliers.set_title(f"{dropped.sum()} of {shots} slices dropped", fontsize=10)
    return to_png(figure)


def _along(scan: Scan, image: Array, region: Array) -> tuple[Array, Array, Array]:
    """A cut through the region's middle in every slice: the image, the region, and voxel sizes."""
    present = np.flatnonzero(region.any(axis=(0, 1)))
    middles = [np.median(np.argwhere(region[..., depth])[:, 0]) for depth in present]
    columns = np.interp(np.arange(scan.shape[2]), present, middles).round().astype(int)
    rows = np.flatnonzero(region.any(axis=(0, 2)))
    margin = int(np.ceil(2 * MARGIN / scan.sizes[1]))
    span = slice(max(rows[0] - margin, 0), rows[-1] + margin + 1)
    depths = np.arange(scan.shape[2])
    return image[columns, span, depths].T, region[columns, span, depths].T, scan.sizes[1:]


def _region(scan: Scan, region: Array, maps: Maps) -> bytes:
    crops = Crops(scan, region)
    present, window = crops.present, crops.millimetres
    count = int(np.clip(round(4.5 * window[1] / window[0]), 2, _MOST_SLICES))
    inner = (
        np.linspace(0, len(present) - 1, count + 2)[1:-1]
        if len(present) > 2 * count
        else np.linspace(0, len(present) - 1, min(len(present), count))
    )
    depths = present[inner.round().astype(int)]

    def strip(volume: Array) -> Array:
        return crops.mosaic(volume, depths.tolist(), len(depths))

    weighted = scan.mean(scan.scheme.weighted)
    fit = maps.tensor
    # Noise and fluid fit to any FA, so colour fades with the weighted signal.
    level = np.clip(weighted / np.percentile(weighted[region], 75), 0, 1) ** 2
    colours = maps.volume(np.abs(fit.axis) * (fit.fa * ~fit.failed)[:, None]) * level[..., None]
    colours = strip(np.clip(colours / np.percentile(colours.max(axis=3)[region], 95), 0, 1))
    width, height = np.array(colours.shape[:2]) * scan.sizes[:2]
    grey: dict[str, Any] = _SMOOTH | {
        "cmap": "gray",
        "vmin": 0,
        "vmax": 1.2 * np.percentile(weighted[region], 95),
    }
    figure = blank_figure(1.1 + 2 * min(7.4 * height / width, 2.4))
    grid = figure.add_gridspec(2, 2, width_ratios=[6, 1])
    top, bottom, side = (figure.add_subplot(cell) for cell in (grid[0, 0], grid[1, 0], grid[:, 1]))
    extent = (0, width, 0, height)
    top.imshow(strip(weighted).T, **grey, extent=extent)
    bottom.imshow(colours.swapaxes(0, 1), **_SMOOTH, extent=extent)
    cut, inside, sizes = _along(scan, weighted, region)
    extent = (0, cut.shape[0] * sizes[0], 0, cut.shape[1] * sizes[1])
    side.imshow(cut.T, **grey, extent=extent)
    draw_outline(side, inside, sizes, ORANGE)
    draw_outline(top, strip(region), scan.sizes[:2], ORANGE)
    shown = f"Mean weighted image, in {len(depths)} of {len(present)} slices"
    for panel, title in [(top, shown), (bottom, "Fibre direction"), (side, "Across slices")]:
        panel.set_title(title, fontsize=10)
        panel.set(xticks=[], yticks=[])
    label = f"{axis_label(scan, 0)}, slice after slice; up: {axis_label(scan, 1).lower()}"
    bottom.set_xlabel(label, fontsize=9)
    return to_png(figure)


def _angles(angles: Array, record: Measurement) -> bytes:
    figure, (panel,) = new_figure(2.7)
    top = min(90.0, max(30.0, 1.2 * np.percentile(angles, 99)))
    noise = record.cone_angle_from_noise
    panel.stairs(*np.histogram(angles, np.arange(0, top + 1)), fill=True, color=BLUE, alpha=0.5)
    panel.axvspan(
        *record.cone_angle_ci, color=RED, alpha=0.15, linewidth=0, label="95 % interval of the cone"
    )
    panel.axvline(record.cone_angle, color=RED, label=f"Cone: {record.cone_angle:.1f}°")
    panel.axvline(noise, color="black", linestyle="--", label=f"From noise alone: {noise:.1f}°")
    panel.set(xlabel="Angle to the mean axis (°)", ylabel="Voxels", xlim=(0, top))
    panel.legend(frameon=False, loc="upper right")
    return to_png(figure)


def draw_correction(raw: Scan, runs: Sequence[Corrected], region: Array) -> dict[str, bytes]:
    """The motion of these runs, and one of them before and after. ``raw`` is that one, before."""
    run = next(run for run in runs if run.scan.name == raw.name)
    if raw.shape != run.scan.shape or not same_grid(raw.affine, run.scan.affine):
        raw = resample(raw, Motion.still(len(raw.scheme), run.scan.shape[2]), run.scan, 1)
    return {"Correction": _correction(raw, run, region), "Motion": _motion(runs, region)}


def draw_tissue(
    scan: Scan, region: Array, structure: Array, maps: Maps, measured: Measurement
) -> dict[str, bytes]:
    angles = angle_between(maps.within(structure).tensor.axis, measured.axis_ras)
    return {"Region": _region(scan, region, maps), "Angles": _angles(angles, measured)}
