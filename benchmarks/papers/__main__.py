"""Write the page that sets each paper's headline numbers beside ours."""

import sys
from concurrent.futures import ProcessPoolExecutor
from operator import call
from pathlib import Path

from dwiplan.pipeline.core.parallel import available_cores

from . import gao, landman, majumdar, peng, yanasak

HEAD = """\
# The source papers beside dwiplan

`make papers` writes this page, with fixed seeds. Diffusivities are in 10⁻³ mm²/s, b is in s/mm²,
cones are half-angles, and σ is relative to S0. MF30 is the 30-direction minimum-energy table.
The works are listed in the [references](references.md).
"""
SECTIONS = (
    majumdar.indices,
    majumdar.bundle,
    gao.b_ranges,
    gao.reductions,
    peng.fa_reduction,
    yanasak.bands,
    landman.energies,
)

if __name__ == "__main__":
    with ProcessPoolExecutor(available_cores()) as pool:
        Path(sys.argv[1]).write_text("\n".join([HEAD, *pool.map(call, SECTIONS)]))
