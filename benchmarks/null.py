"""What the repairs and warnings do to still, sound scans, and how far a rescan's means scatter."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from dwiplan.pipeline.core.parallel import available_cores
from tests.sound_scans import examined, rescan

from .markdown import percent, table

SCANS, SESSIONS = 210, 40


def figures(_):
    with ProcessPoolExecutor(available_cores()) as pool:
        found = list(pool.map(examined, range(SCANS)))
        sessions = {
            name: np.array(list(pool.map(rescan, range(SESSIONS), [jitter] * SESSIONS)))
            for name, jitter in {"Still": 0.0, "Moving by 0.3 mm": 0.3}.items()
        }
    fired = Counter(name for each in found for name in each.fired)
    rows = [(name, percent(count / SCANS, 1)) for name, count in fired.items()] or [("any", "0 %")]
    scatter = [
        (name, *(f"{x:.2f}" for x in own[:, 0].std(axis=0, ddof=1) / own[:, 1].mean(axis=0)))
        for name, own in sessions.items()
    ]
    return "\n\n".join([
        table([f"Of {SCANS} sound scans", "Fires in"], rows),
        *(f"{each.name}: {each.fired}, {each.moved:.2f}" for each in found if each.fired),
        f"A mean moves by at most {max(each.moved for each in found):.2f} standard deviations.",
        table(["Scatter over stated", "FA", "MD", "Axial", "Radial"], scatter),
    ])  # fmt: skip
