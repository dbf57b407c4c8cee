"""One man's cord on eight scanners, beside DIPY; and our means beside Spinal Cord Toolbox's."""

import numpy as np

from tests.scanners import (
    AS_THE_TOOLBOX,
    BIDS,
    GE,
    QUANTITIES,
    SOUND,
    WITH_ARTEFACTS,
    dice,
    dipy_means,
    over_the_toolbox,
    scatter,
    whole_means,
)
from tests.support import BIN, rows_of, run

from .markdown import percent, table

NAMES = "FA", "MD", "Axial", "Radial"
UNITS = 1, 1e3, 1e3, 1e3


def _scanners(output):
    run(BIN / "dwiplan", BIDS, output, "participant", "--stage", "fit")
    run(BIN / "dwiplan", BIDS, output, "group")
    quality = {row["participant_id"][4:]: row for row in rows_of(output / "group_quality.tsv")}
    means = {n: (whole_means(output, n), dipy_means(output, n)) for n in SOUND + WITH_ARTEFACTS}
    for name, (ours, dipys) in means.items():
        row = quality[name]
        cells = (f"{x:.2f} ({y:.2f})" for x, y in zip(ours * UNITS, dipys * UNITS, strict=True))
        facts = row["noise_floor"], f"{dice(output, name):.2f}", row["coverage"], row["include"]
        yield name, row["scanner"], *facts, *cells
    ours, dipys = np.swapaxes([means[name] for name in SOUND], 0, 1)
    is_ge = np.array(SOUND) == GE
    summaries = {
        "Scatter of the first six": (scatter(ours), scatter(dipys)),
        "GE over the others": [x[is_ge][0] / x[~is_ge].mean(axis=0) - 1 for x in (ours, dipys)],
    }
    for name, pair in summaries.items():
        cells = (f"{percent(x, 1)} ({percent(y, 1)})" for x, y in zip(*pair, strict=True))
        yield name, *[""] * 5, *cells


def _toolbox(folder):
    ways = AS_THE_TOOLBOX, AS_THE_TOOLBOX[:3], ("--keep-rim",), ()
    for number, flags in enumerate(ways):
        ratios = over_the_toolbox(folder / f"toolbox{number}", *flags)
        cells = []
        for quantity in QUANTITIES:
            white = np.mean([ratios["white matter", f"C{k}", quantity] for k in range(2, 6)])
            largest = np.nanmax([abs(x - 1) for key, x in ratios.items() if key[2] == quantity])
            cells.append(f"{percent(white - 1, 1)} ({percent(largest, 1)})")
        yield " ".join(flags) or "The defaults", *cells


def figures(folder):
    header = "Scanner; DIPY in brackets", "Model", "Floor / σ", "Dice", "Coverage", "Included"
    beside = "White matter over the toolbox's (the most in any region)"
    return "\n\n".join([
        table([*header, *NAMES], _scanners(folder / "scanners")),
        table([beside, *NAMES], _toolbox(folder)),
    ])  # fmt: skip
