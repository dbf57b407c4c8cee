"""A prior from a file, from flags, or from both."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...pipeline.core.design_settings import DesignSettings
from ...pipeline.core.errors import require
from ...pipeline.core.notices import Notice
from ...pipeline.models.prior import Cone, Prior, read_prior
from ...pipeline.models.quaq import apparent_radial
from .scheme_flags import PriorFlags

# The arguments of ``Prior.of``, by flag.
_TYPICAL = {
    name: getattr(PriorFlags, name)
    for name in ("axis", "cone_angle", "axial_diffusivity", "radial_diffusivity", "sigma")
}
_FIELDS = {
    "axial_diffusivity": "axial", "radial_diffusivity": "radial", "sigma": "sigma",
    "sigma_b": "b_value", "radial_split": "radial_split", "axon_share": "axon_share",
    "anatomy": "anatomy",
}  # fmt: skip


def has_prior(arguments: argparse.Namespace) -> bool:
    return any(
        getattr(arguments, name) is not None for name in ("prior", "cylinder_radius", *_TYPICAL)
    )


def _cones(axes: list[Any], angles: list[float]) -> tuple[Cone, ...]:
    require(len(angles) in (1, len(axes)), "give --cone-angle once, or once for each --axis")
    return tuple(
        Cone(np.array(axis), angle) for axis, angle in zip(axes, angles * len(axes), strict=False)
    )


def _overridden(
    stored: Prior | None, arguments: argparse.Namespace, settings: DesignSettings
) -> tuple[Prior, list[Notice]]:
    """One tract's prior with the values of the flags. Only a stored cone gets the margin."""
    prior = stored or Prior.of(*_TYPICAL.values())
    changes = {field: getattr(arguments, flag) for flag, field in _FIELDS.items()}
    changes = {field: value for field, value in changes.items() if value is not None}
    if (radius := arguments.cylinder_radius) is not None:
        require(0.1 <= radius <= 100, "--cylinder-radius is in µm, for example 5")
        require("radial" not in changes, "give --cylinder-radius or --radial-diffusivity, not both")
        axial = changes.get("axial", prior.axial)
        time = 1e-3 * settings.diffusion_time
        changes["radial"] = apparent_radial(axial, 1e-3 * radius, time)
    if arguments.axis:
        changes["fibres"] = None
    if arguments.cone_angle or not prior.measured:
        changes |= {"measured": False, "noise_cone": 0.0}
    axes = arguments.axis or [cone.axis for cone in prior.cones]
    cones = _cones(axes, arguments.cone_angle or [cone.angle for cone in prior.cones])
    prior = replace(prior, cones=cones, **changes)
    warnings = []

    assumed = [
        f"--{name.replace('_', '-')} {' '.join(f'{value:g}' for value in np.ravel(typical))}"
        for name, typical in _TYPICAL.items()
        if getattr(arguments, name) is None and _FIELDS.get(name) not in changes
    ]
    if assumed and not stored:
        warnings.append(Notice("assumed-prior", f"Assumed, as not given: {', '.join(assumed)}."))
    if "cone_margin" in arguments.typed and not prior.measured:
        warnings.append(
            Notice("idle-flag", "--cone-margin has no effect: it is added to a measured cone only.")
        )
    return prior, warnings


def _stored_tracts(paths: list[Path]) -> dict[str, Prior]:
    """A file that holds one tract gives it its name, or its path if two names are alike."""
    stems = [path.stem.removesuffix("_prior") for path in paths]
    tracts = {}
    for path, stem in zip(paths, stems, strict=True):
        prior = read_prior(path)
        name = stem if stems.count(stem) == 1 else str(path.with_suffix(""))
        for part in prior.tracts:
            tracts[part if len(paths) == 1 else f"{name} {part}"] = prior.tract(part)
        tracts |= {} if prior.tracts else {name: prior}
    return tracts


def prior_from_flags(
    arguments: argparse.Namespace, settings: DesignSettings
) -> tuple[Prior, list[Notice]]:
    """The prior, and warnings of what had to be assumed."""
    stored = _stored_tracts(arguments.prior or [])
    if len(stored) < 2:
        return _overridden(next(iter(stored.values()), None), arguments, settings)
    require(arguments.axis is None, "each tract has an axis of its own; leave out --axis")
    found = {name: _overridden(tract, arguments, settings) for name, tract in stored.items()}
    warnings = [warning for _, own in found.values() for warning in own]
    if len({tract.protocol for tract in stored.values() if tract.protocol}) > 1:
        text = "The priors name different protocols; the first is taken as yours."
        warnings.append(Notice("unlike-protocols", text))
    return Prior.of_tracts({name: prior for name, (prior, _) in found.items()}), warnings
