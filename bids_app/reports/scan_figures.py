"""Figures of the preliminary scan: its correction, the region, and the cone."""

from typing import Any

import numpy as np

from ...pipeline.anatomy.measure import MeasuredPrior
from ...pipeline.anatomy.region import Region
from ...pipeline.anatomy.tract import Maps
from ...pipeline.core.geometry import Array
from ...pipeline.correction.corrected import Corrected
from ...pipeline.gradients.formats.frames import closest_world_axes
from ...pipeline.scans.scan import Scan
from .drawing import BLUE, COLOURS, ORANGE, RED, new_figure, to_png

_MARGIN = 7.0  # mm around the region
_MOST_SLICES = 7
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
    return " → ".join(_ENDS[closest_world_axes(scan.affine)[axis]]).capitalize() + " (mm)"


def _correction(scan: Scan, run: Corrected, region: Array) -> bytes:
    figure, axes = new_figure(4.4, 3, 2, width_ratios=[1.1, 2, 2])
    present = np.flatnonzero(region.any(axis=(0, 1)))
    depth = present[len(present) // 2]
    window = _window(scan, region, depth)
    centre = np.rint(np.argwhere(region[..., depth][window]).mean(axis=0)).astype(int)
    for title, data, panels in zip(
        ("Before", "After"), (scan.data, run.scan.data), axes.reshape(2, 3), strict=True
    ):
        crop = np.ma.masked_invalid(data[:, :, depth][window])
        size = np.array(crop.shape[:2]) * scan.sizes[:2]
        panels[0].imshow(
            crop[..., scan.scheme.weighted].mean(axis=2).T,
            cmap="gray",
            origin="lower",
            extent=(0, size[0], 0, size[1]),
        )
        panels[0].set(
            title=f"{title}: mean weighted",
            xlabel=_axis_label(scan, 0),
            ylabel=_axis_label(scan, 1),
        )
        for axis, panel in enumerate(panels[1:]):
            middle = centre[1 - axis]
            lines = np.moveaxis(crop, axis, 0)[:, max(middle - 2, 0) : middle + 3].mean(axis=1)
            lines = lines / np.ma.maximum(lines.max(axis=0), 1e-30)
            panel.imshow(
                lines,
                cmap="gray",
                origin="lower",
                aspect="auto",
                extent=(-0.5, lines.shape[1] - 0.5, 0, size[axis]),
            )
            panel.set(
                title=f"{title}: profile in each volume",
                xlabel="Volume",
                ylabel=_axis_label(scan, axis),
            )
    for panel in axes:
        for text in (panel.title, panel.xaxis.label, panel.yaxis.label):
            text.set_fontsize(9)
    return to_png(figure)


def _motion(run: Corrected) -> bytes:
    figure, (shifts, turns, outliers) = new_figure(2.6, 3)
    columns, volumes = run.confounds, run.confounds["volume"]
    for axis, letter, colour in zip("xyz", "RAS", COLOURS, strict=False):
        shifts.plot(volumes, columns[f"trans_{axis}"], color=colour, label=letter)
        turns.plot(volumes, np.degrees(columns[f"rot_{axis}"]), color=colour)
    rejected = volumes[run.motion.rejected]
    shifts.plot(rejected, np.zeros(len(rejected)), "x", color=RED)
    shifts.legend(
        frameon=False, ncols=3, fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 1.15)
    )
    outliers.bar(volumes, columns["outlier_slices"], color=RED)
    outliers.yaxis.get_major_locator().set_params(integer=True)
    shifts.set(xlabel="Volume", ylabel="Shift (mm)")
    turns.set(xlabel="Volume", ylabel="Rotation (°)")
    outliers.set(
        xlabel="Volume", ylabel="Slices left out", ylim=(0, max(3, columns["outlier_slices"].max()))
    )
    return to_png(figure)


def _outline(panel: Any, mask: Array, sizes: Array, colour: str) -> None:
    """Along the voxels' own edges."""
    from matplotlib.collections import LineCollection

    padded, edges = np.pad(mask, 1), []
    for axis, step in enumerate(([0, 1], [1, 0])):
        corners = np.argwhere(np.diff(padded, axis=axis)) - step
        edges.append(np.stack([corners, corners + step], axis=1) * sizes)
    panel.add_collection(LineCollection(list(np.concatenate(edges)), colors=colour, linewidths=0.9))


def _region(scan: Scan, region: Array, maps: Maps, tract: Array, sigma: float) -> bytes:
    present = np.flatnonzero(region.any(axis=(0, 1)))
    depths = present[
        np.linspace(0, len(present) - 1, min(len(present), _MOST_SLICES)).round().astype(int)
    ]

    def strip(volume: Array) -> Array:
        return np.concatenate(
            [volume[:, :, depth][_window(scan, region, depth)] for depth in depths]
        )

    b0, fit = strip(scan.mean(~scan.scheme.weighted)), maps.tensor
    # Noise fits to a high FA, so colour fades with the signal.
    strength = fit.fa * np.clip(fit.s0 / (4 * sigma), 0, 1) ** 2 * ~fit.failed
    colours = np.clip(strip(maps.volume(np.abs(fit.axis) * strength[:, None])), 0, 1)
    width, height = np.array(b0.shape) * scan.sizes[:2]
    figure, axes = new_figure(1.2 + 2 * min(8.9 * height / width, 3.0), 1, 2, sharex=True)
    axes[0].imshow(
        b0.T,
        cmap="gray",
        origin="lower",
        extent=(0, width, 0, height),
        vmax=np.percentile(b0, 99.5),
    )
    axes[1].imshow(colours.swapaxes(0, 1), origin="lower", extent=(0, width, 0, height))
    for panel in axes:
        _outline(panel, strip(region), scan.sizes[:2], ORANGE)
        _outline(panel, strip(tract), scan.sizes[:2], "#56e0ff" if panel is axes[0] else "white")
        panel.set_ylabel(_axis_label(scan, 1).replace(" (", "\n("), fontsize=8)
    axes[0].set_title(f"Mean b=0, in {len(depths)} of {len(present)} slices", fontsize=10)
    axes[1].set_title("Colour FA", fontsize=10)
    axes[1].set_xlabel(_axis_label(scan, 0) + ", slice after slice")
    return to_png(figure)


def _angles(measured: MeasuredPrior) -> bytes:
    figure, (panel,) = new_figure(2.7)
    record, top = measured.record, min(90.0, max(30.0, 1.2 * np.percentile(measured.angles, 99)))
    panel.hist(measured.angles, np.arange(0, top + 1), color=BLUE, alpha=0.5)
    panel.axvspan(
        *record["ConeAngleCI"],
        color=RED,
        alpha=0.15,
        linewidth=0,
        label="95 % interval of the cone",
    )
    panel.axvline(record["ConeAngle"], color=RED, label=f"Cone: {record['ConeAngle']:.1f}°")
    panel.axvline(
        record["ConeAngleFromNoise"],
        color="black",
        linestyle="--",
        label=f"From noise alone: {record['ConeAngleFromNoise']:.1f}°",
    )
    panel.set(xlabel="Angle to the mean axis (°)", ylabel="Voxels", xlim=(0, top))
    panel.legend(frameon=False)
    return to_png(figure)


def draw_scan(
    scan: Scan, run: Corrected, region: Region, maps: Maps, measured: MeasuredPrior
) -> dict[str, bytes]:
    return {
        "Correction": _correction(scan, run, region.mask),
        "Motion": _motion(run),
        "Region": _region(run.scan, region.mask, maps, measured.tract, run.noise.sigma),
        "Angles": _angles(measured),
    }
