"""Figures of the preliminary scan: its correction, the region, and the cone."""

from typing import Any

import numpy as np

from ...pipeline.anatomy.measure import Measurement
from ...pipeline.anatomy.tract import Maps
from ...pipeline.core.geometry import Array, angle_between, closest_world_axes
from ...pipeline.correction.corrected import Corrected
from ...pipeline.scans.scan import Scan
from .drawing import BLUE, COLOURS, ORANGE, RED, blank_figure, new_figure, to_png

_MARGIN = 7.0  # mm around the region
_MOST_SLICES = 7
_GREY: dict[str, Any] = {"cmap": "gray", "origin": "lower"}
_SMOOTH: dict[str, Any] = {"origin": "lower", "interpolation": "bilinear"}
_ENDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


def _window(scan: Scan, region: Array, depth: int) -> tuple[Array, ...]:
    """Indices of one size for every slice, centred on the region in this one."""
    slices = (np.argwhere(region[..., k]) for k in np.flatnonzero(region.any(axis=(0, 1))))
    extent = np.max([np.ptp(voxels, axis=0) for voxels in slices], axis=0)
    size = np.minimum(
        extent + 1 + 2 * np.ceil(_MARGIN / scan.sizes[:2]).astype(int), scan.shape[:2]
    )
    voxels = np.argwhere(region[..., depth])
    low = np.clip(
        (voxels.min(axis=0) + voxels.max(axis=0) + 1 - size) // 2, 0, scan.shape[:2] - size
    )
    return np.ix_(
        *(np.arange(start, start + length) for start, length in zip(low, size, strict=True))
    )


def _axis_label(scan: Scan, axis: int) -> str:
    return " → ".join(_ENDS[closest_world_axes(scan.affine)[axis]]).capitalize()


def _correction(scan: Scan, run: Corrected, region: Array) -> bytes:
    figure, axes = new_figure(4.4, 3, 2, width_ratios=[1.1, 2, 2])
    present = np.flatnonzero(region.any(axis=(0, 1)))
    depth = present[len(present) // 2]
    window = _window(scan, region, depth)
    centre = np.rint(np.argwhere(region[..., depth][window]).mean(axis=0)).astype(int)
    labels = [f"{_axis_label(scan, axis)} (mm)" for axis in (0, 1)]
    for title, shown, panels in [("Before", scan, axes[:3]), ("After", run.scan, axes[3:])]:
        crop = np.ma.masked_invalid(shown.data[:, :, depth][window])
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


def _motion(run: Corrected) -> bytes:
    figure, (shifts, turns, outliers) = new_figure(2.7, 3)
    rows, volumes = run.confounds, run.scan.volumes
    for axis, letter, colour in zip("xyz", "RAS", COLOURS, strict=False):
        shifts.plot(
            volumes, [getattr(row, f"trans_{axis}") for row in rows], color=colour, label=letter
        )
        turns.plot(volumes, np.degrees([getattr(row, f"rot_{axis}") for row in rows]), color=colour)
    rejected = [row.volume for row in rows if row.transform_rejected]
    shifts.plot(rejected, np.zeros(len(rejected)), "x", color=RED)
    shifts.legend(
        frameon=False, ncols=3, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 1.15)
    )
    slices, dropped = np.nonzero(run.outliers)
    outliers.plot(volumes[dropped], slices, "s", color=RED, markersize=4)
    outliers.yaxis.get_major_locator().set_params(integer=True)
    shifts.set(xlabel="Volume", ylabel="Shift (mm)")
    turns.set(xlabel="Volume", ylabel="Rotation (°)")
    outliers.set(xlabel="Volume", xlim=(-1, volumes.max() + 1))
    outliers.set(ylabel="Slice", ylim=(-0.7, len(run.outliers) - 0.3))
    outliers.set_title(f"{len(slices)} of {run.outliers.size} slices dropped", fontsize=10)
    return to_png(figure)


def _outline(panel: Any, mask: Array, sizes: Array, colour: str) -> None:
    """Along the voxels' own edges."""
    from matplotlib.collections import LineCollection

    padded, edges = np.pad(mask, 1), []
    for axis, step in enumerate(([0, 1], [1, 0])):
        corners = np.argwhere(np.diff(padded, axis=axis)) - step
        edges.append(np.stack([corners, corners + step], axis=1) * sizes)
    panel.add_collection(LineCollection(list(np.concatenate(edges)), colors=colour, linewidths=0.9))


def _along(scan: Scan, image: Array, region: Array) -> tuple[Array, Array, Array]:
    """A cut through the region's middle in every slice: the image, the region, and voxel sizes."""
    present = np.flatnonzero(region.any(axis=(0, 1)))
    middles = [np.median(np.argwhere(region[..., depth])[:, 0]) for depth in present]
    columns = np.interp(np.arange(scan.shape[2]), present, middles).round().astype(int)
    rows = np.flatnonzero(region.any(axis=(0, 2)))
    margin = int(np.ceil(2 * _MARGIN / scan.sizes[1]))
    span = slice(max(rows[0] - margin, 0), rows[-1] + margin + 1)
    depths = np.arange(scan.shape[2])
    return image[columns, span, depths].T, region[columns, span, depths].T, scan.sizes[1:]


def _region(scan: Scan, region: Array, maps: Maps) -> bytes:
    present = np.flatnonzero(region.any(axis=(0, 1)))
    window = [len(side.ravel()) for side in _window(scan, region, present[0])] * scan.sizes[:2]
    count = int(np.clip(round(4.5 * window[1] / window[0]), 2, _MOST_SLICES))
    inner = (
        np.linspace(0, len(present) - 1, count + 2)[1:-1]
        if len(present) > 2 * count
        else np.linspace(0, len(present) - 1, min(len(present), count))
    )
    depths = present[inner.round().astype(int)]

    def strip(volume: Array) -> Array:
        return np.concatenate(
            [volume[:, :, depth][_window(scan, region, depth)] for depth in depths]
        )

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
    _outline(side, inside, sizes, ORANGE)
    _outline(top, strip(region), scan.sizes[:2], ORANGE)
    shown = f"Mean weighted image, in {len(depths)} of {len(present)} slices"
    for panel, title in [(top, shown), (bottom, "Fibre direction"), (side, "Across slices")]:
        panel.set_title(title, fontsize=10)
        panel.set(xticks=[], yticks=[])
    label = f"{_axis_label(scan, 0)}, slice after slice; up: {_axis_label(scan, 1).lower()}"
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


def draw_correction(raw: Scan, run: Corrected, region: Array) -> dict[str, bytes]:
    return {"Correction": _correction(raw, run, region), "Motion": _motion(run)}


def draw_tissue(
    scan: Scan, region: Array, structure: Array, maps: Maps, measured: Measurement
) -> dict[str, bytes]:
    angles = angle_between(maps.within(structure).tensor.axis, measured.axis_ras)
    return {"Region": _region(scan, region, maps), "Angles": _angles(angles, measured)}
