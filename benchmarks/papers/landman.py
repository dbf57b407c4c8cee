"""Landman et al.: minimum-energy tables and their subsets."""

from dwiplan.pipeline.gradients.scheme import smallest_separation
from dwiplan.pipeline.gradients.subsets import joint_design, uniform_subset
from dwiplan.pipeline.gradients.uniform import energy, minimum_energy

from ..markdown import table

# Energy and smallest angle: alone, as a subset of the 30, the joint master, the joint subset.
PUBLISHED = {
    15: ((719.5, 37.0), (729.1, 27.5), (3089.9, 24.4), (722.5, 30.6)),
    10: ((301.8, 46.0), (303.5, 31.2), (3088.0, 24.9), (302.5, 40.9)),
    6: ((98.3, 63.4), (99.0, 51.2), (3087.7, 25.7), (98.6, 60.2)),
}


def _row(label, published, directions):
    ours = energy(directions), smallest_separation(directions)
    return label, published[0], f"{ours[0]:.2f}", f"{published[1]}°", f"{ours[1]:.1f}°"


def energies():
    master = minimum_energy(30)
    rows = [_row("30 alone", (3087.7, 25.6), master)]
    for size, published in PUBLISHED.items():
        joint, (members,) = joint_design(30, [size])
        ours = {
            f"{size} alone": minimum_energy(size),
            f"Best {size} of the 30": master[uniform_subset(master, size)],
            f"30, designed with a subset of {size}": joint,
            f"That subset of {size}": joint[members],
        }
        rows += map(_row, ours, published, ours.values())
    header = [
        "Directions",
        "Paper's energy",
        "Our energy",
        "Paper's least angle",
        "Our least angle",
    ]
    return f"""\
## Landman et al.: energies of tables and subsets

{table(header, rows)}

All agree to the paper's precision, but for the best 6 of the 30, where we find a better subset.
"""
