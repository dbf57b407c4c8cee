"""The people that one table must serve: a preset, or some who were scanned."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ..core.defaults import is_given
from ..core.design_settings import DesignSettings
from ..core.errors import BadData, require, require_choice
from ..core.geometry import Array, angle_between, frame_of, mean_axis, shortest_rotation, unit
from ..core.kit_settings import KitSettings
from ..core.settings import PRESETS
from ..gradients.ordering import spread_references
from ..gradients.uniform import minimum_energy
from ..models.prior import Cone, Prior, enclosing_cone, of_commonest_protocol, pooled_prior

ENOUGH_PEOPLE, _MOST_PEOPLE = 10, 12
# Axial and radial diffusivity, and σ at b = 800: four real cords, and the mean of spine-generic's
# Siemens subjects (Cohen-Adad et al. 2021). The angles are that study's too.
_CORDS = (
    (1.98e-3, 0.28e-3, 0.16),
    (2.03e-3, 0.40e-3, 0.18),
    (2.04e-3, 0.38e-3, 0.10),
    (2.15e-3, 0.48e-3, 0.12),
    (1.92e-3, 0.53e-3, 0.14),
)
_CORD_AXIS, _CORD_CONE = unit([0, 0.11, 0.99]), 12.8
# Standard deviations in degrees, sideways and front to back: in the magnet, and from the slices.
_TILTS = {False: (2.3, 6.5), True: (2.3, 3.0)}
_LOG_SPREADS = np.log(_CORDS).std(axis=0, ddof=1)
_FURTHEST_FROM_NORMAL = 30.0
_LEAST_WHITE_MATTER_FA = 0.35  # muscle has about 0.25
PRESET_MINUTES = 2.5  # assumed: a gated scan's duration depends on the pulse


def _deviates(count: int, columns: int) -> Array:
    """Normal quantiles (count, columns). Rows 2k and 2k + 1 are opposite, and columns unrelated."""
    half = np.array([NormalDist().inv_cdf(0.5 + (k + 0.5) / count) for k in range(count // 2)])
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.permutation(half) for _ in range(columns)])
    rows *= rng.choice([-1, 1], rows.shape) / np.sqrt(np.mean(half**2))
    return np.stack([rows, -rows], axis=1).reshape(count, columns)


def _leaning(prior: Prior, degrees: Array) -> Prior:
    """A prior whose axis is tilted by these angles, sideways and forward."""
    axis = np.append(np.tan(np.radians(degrees)), 1) @ frame_of(prior.axis)
    return replace(prior, cones=(Cone(axis, prior.cone_angle),))


def _gathered(people: Sequence[Prior], axis: Array) -> Prior:
    """The prior of a cohort of these people, none of whom will need a preliminary scan."""
    pooled = pooled_prior(people, enclosing_cone(people, axis))
    return replace(
        pooled,
        scan=pooled.scan and pooled.scan.replace(volumes=None),
        people=tuple(each.as_part() for each in people),
        caveats=(),  # they concern the measurement of one person
    )


def preset_cohort(name: str, follow_slices: bool) -> Prior:
    """Healthy cervical cords under the spine-generic protocol."""
    require_choice("preset", name, PRESETS)
    upright = [Prior.of(_CORD_AXIS, _CORD_CONE, *cord, 800) for cord in _CORDS for _ in range(2)]
    tilts = _deviates(len(upright), 2) * _TILTS[follow_slices]
    protocol = spread_references(minimum_energy(30), 800, 5)
    cohort = _gathered(list(map(_leaning, upright, tilts)), _CORD_AXIS)
    return replace(cohort, protocol=protocol, anatomy="cord")


def usable_pilots(priors: Sequence[Prior], settings: DesignSettings) -> list[Prior]:
    """Those that a kit may rest on. One that is too rough is left out."""
    if doubts := [doubt for each in priors if each.frame for doubt in each.frame.doubts]:
        raise BadData(f"a prior's frame is in doubt: {doubts[0]}; leave that prior out")
    usable = [each for each in priors if not each.too_rough]
    if priors and not usable:
        raise BadData(f"every prior is too rough to make a kit from: {priors[0].too_rough[0]}")
    for each in () if is_given(settings, "detect") else usable:
        require(
            each.anatomy or each.fa >= _LEAST_WHITE_MATTER_FA,
            f"a prior with an FA of {each.fa:.2f} is hardly white matter, and does not say what it "
            "is; give --anatomy, such as muscle",
        )
    return usable


def _in_own_slices(prior: Prior, axis: Array) -> Prior:
    """A person as a table meets them that has this ``axis`` along their slices' normal."""
    normal = prior.axis  # unknown slices are taken to have been set exactly
    if prior.frame and prior.frame.grid:
        normal = prior.frame.slice_axes[2]
    require(
        (angle := angle_between(normal, prior.axis)) < _FURTHEST_FROM_NORMAL,
        f"a table that turns with the slices needs them across the fibres, but one prior's lie "
        f"{angle:.0f}° from its slices' normal; set the slices across the tract, or fix the table "
        "to the magnet",
    )
    return prior.rotated(shortest_rotation(normal, axis))


def _log_spreads(person: Prior, kit: KitSettings) -> Array:
    """Of the logarithms of the two diffusivities and the noise level."""
    if kit.tissue_spread:
        relative = np.divide(kit.tissue_spread, [person.axial, person.radial])
        return np.append(np.sqrt(np.log1p(relative**2)), _LOG_SPREADS[2])
    # The radial diffusivity's spread is the cord's in mm²/s at most, or muscle's would be huge.
    return np.asarray(_LOG_SPREADS * [1, min(_CORDS[1][1] / person.radial, 1), 1])


def _widened(people: Sequence[Prior], follow_slices: bool, kit: KitSettings) -> list[Prior]:
    """Copies of a few people, scattered as cords are by as much as so few may miss.

    A sample of n lacks 1/n of the variance, and its mean errs by as much again.
    """
    copies = (
        2 * max(ENOUGH_PEOPLE // (2 * len(people)), 1) if len(people) <= _MOST_PEOPLE // 2 else 1
    )
    own = [person for person in people for _ in range(copies)]
    deviates = _deviates(len(own) + len(own) % 2, 5) * np.sqrt(2 / (len(people) + 1))
    tilts = _TILTS[follow_slices] if kit.tilt_spread is None else kit.tilt_spread
    widened = []
    for person, row in zip(own, deviates, strict=False):
        factors = np.exp(row[:3] * _log_spreads(person, kit))
        axial, radial, sigma = factors * [person.axial, person.radial, person.sigma]
        # The two are drawn apart, though they vary together. So nobody loses over half of their
        # anisotropy, or the changes would not move that person's values at all.
        scattered = replace(
            person,
            axial=axial,
            radial=min(radial, axial * (1 + person.radial / person.axial) / 2),
            sigma=min(sigma, 1),
            radial_split=0,
        )
        widened.append(_leaning(scattered, row[3:] * tilts))
    return widened


def _sample(people: Sequence[Prior], axis: Array) -> list[Prior]:
    """A dozen who span the others' anisotropy, and apart from that their tilts."""
    ranks = ((np.arange(_MOST_PEOPLE) + 0.5) * len(people) / _MOST_PEOPLE).astype(int)
    by_tissue = sorted(people, key=lambda each: each.fa)
    by_tilt = sorted(people, key=lambda each: float(angle_between(each.axis, axis)))
    shuffled = np.random.default_rng(0).permutation(ranks)
    return [
        replace(by_tissue[k], cones=by_tilt[j].cones) for k, j in zip(ranks, shuffled, strict=True)
    ]


def cohort_of(
    priors: Sequence[Prior], follow_slices: bool, kit: KitSettings | None = None
) -> Prior:
    """A cohort like these people. If all have the same tracts, each tract has a cohort."""
    require(priors, "a cohort needs at least one prior")
    first = priors[0]
    if first.tracts and all(set(each.tracts) == set(first.tracts) for each in priors):
        require(not follow_slices, "a table for several tracts cannot turn with the slices")
        tracts = {
            name: cohort_of([p.tract(name) for p in priors], False, kit) for name in first.tracts
        }
        return Prior.of_tracts(tracts)
    people = [replace(each, cones=each.cones[:1], tracts={}).without_noise() for each in priors]
    axis = mean_axis(np.array([each.axis for each in people]))
    if follow_slices:
        people = [_in_own_slices(each, axis) for each in people]
    if len(people) < ENOUGH_PEOPLE:
        people = _widened(people, follow_slices, kit or KitSettings())
    cohort = _gathered(_sample(people, axis) if len(people) > _MOST_PEOPLE else people, axis)
    # Turning a person onto the axis has turned their protocol too, but the scanner's stays.
    return replace(cohort, protocol=of_commonest_protocol(priors)[0].protocol)
