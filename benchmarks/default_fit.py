"""The gains of tables that were designed for DIPY, when cls fits both them and the reference."""

from concurrent.futures import ProcessPoolExecutor

from dwiplan.pipeline import DesignSettings, Scheme, design_study, design_table
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.fitting.shape_analysis import ShapeAnalysis
from dwiplan.pipeline.fitting.shared_axis import shared_axes
from tests.cohort_reference import IN_SLICE, PEOPLE, along_z, by_dipy, by_slices, over_cohort
from tests.kits import preset_kit
from tests.pipeline.design.test_detect import PRESENT, reference_prior

from .kit import KITS, SHOWN
from .markdown import table

IMPROVED = {
    "--improve": {"improve": ()},
    "--improve fa --shells 2": {"improve": ("fa",), "shells": 2},
}


def _by_cls(rows, signals, sigma, has_axis):
    """A voxel's neighbours are the others of its slice, which are about as many as in a scan."""
    scheme, fit, values = Scheme.from_rows(rows), ShapeAnalysis("cls"), signals / sigma
    squares = (values**2).reshape(-1, IN_SLICE, len(rows))
    others = (squares.sum(axis=1, keepdims=True) - squares) / (IN_SLICE - 1)
    axes = (
        shared_axes(squares.mean(axis=1), scheme).repeat(IN_SLICE, axis=0).T if has_axis else None
    )
    return fit.fit(values.T, scheme, fit.shapes(others.reshape(values.shape).T, scheme, axes))


def by_cls(rows, signals, sigma, around=None):
    return _by_cls(rows, signals, sigma, False)


def by_aligned_cls(rows, signals, sigma, around=None):
    return _by_cls(rows, signals, sigma, True)


def _row(label):
    cohort = {"slices": 600}
    if label in KITS:
        plan = preset_kit(*KITS[label])
    elif label in IMPROVED:
        plan = design_table(
            reference_prior(), DesignSettings(**IMPROVED[label]), present=PRESENT, threads=1
        )
        cohort = {"people": PEOPLE[:1], "tilts": (0,), "slices": 3000}
    else:
        settings = DesignSettings(analysis="aligned", shorten=True, fit_with="cls")
        plan = design_study("cervical-cord", settings, threads=1)
    rows, is_aligned = along_z(plan.scheme.rows(), plan.prior.axis), "aligned" in label
    before = over_cohort(rows, by_slices if is_aligned else by_dipy, **cohort).ratios
    ours = by_aligned_cls if is_aligned else by_cls
    now = over_cohort(rows, ours, reference_fit=by_cls, **cohort).ratios
    return (
        label,
        plan.scheme.describe(),
        *(f"{now[pair]:.2f} ({before[pair]:.2f})" for pair in SHOWN),
    )


def figures(_):
    labels = [*KITS, "short aligned, --fit-with cls", *IMPROVED]
    header = "By cls (as designed)", "Table", *(f"{name}: {change}" for name, change in SHOWN)
    with ProcessPoolExecutor(available_cores()) as pool:
        return table(header, pool.map(_row, labels))
