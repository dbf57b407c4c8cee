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

_TYPICAL: dict[str, Any] = {
    "axial_diffusivity": 1.7e-3,
    "radial_diffusivity": 0.3e-3,
    "axis": [[0, 0, 1]],
    "cone_angle": [20],
    "sigma": 0.1,
}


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
    flags = {
        name: getattr(arguments, name) for name in _TYPICAL if getattr(arguments, name) is not None
    }
    values = {**_TYPICAL, **flags}
    if stored:
        known = (
            stored.axial,
            stored.radial,
            [c.axis for c in stored.cones],
            [c.angle for c in stored.cones],
            stored.sigma,
        )
        values = {**dict(zip(_TYPICAL, known, strict=True)), **flags}
    if arguments.cylinder_radius is not None:
        require(
            0.1 <= arguments.cylinder_radius <= 100, "--cylinder-radius is in µm, for example 5"
        )
        require(
            "radial_diffusivity" not in flags,
            "give --cylinder-radius or --radial-diffusivity, not both",
        )
        radial = apparent_radial(
            values["axial_diffusivity"],
            1e-3 * arguments.cylinder_radius,
            1e-3 * settings.diffusion_time,
        )
        flags["radial_diffusivity"] = values["radial_diffusivity"] = radial
    split, measured = (
        arguments.radial_split,
        bool(stored and stored.measured and "cone_angle" not in flags),
    )
    prior = Prior(
        cones=_cones(values["axis"], values["cone_angle"]),
        axial=values["axial_diffusivity"],
        radial=values["radial_diffusivity"],
        sigma=values["sigma"],
        b_value=arguments.sigma_b or (stored.b_value if stored else None),
        radial_split=(stored.radial_split if stored else 0.0) if split is None else split,
        fibres=stored.fibres if stored and "axis" not in flags else None,
        protocol=stored.protocol if stored else None,
        fitted_b=stored.fitted_b if stored else None,
        noise_cone=stored.noise_cone if stored and measured else 0.0,
        measured=measured,
        frame=stored.frame if stored else None,
        axon_share=arguments.axon_share or (stored.axon_share if stored else None),
        anatomy=stored.anatomy if stored else None,
        measured_with=stored.measured_with if stored else None,
    )
    if stored:
        about_scan = ("real_valued", "too_rough", "caveats")
        prior = replace(prior, **{name: getattr(stored, name) for name in about_scan})
    assumed = [
        f"--{name.replace('_', '-')} {' '.join(f'{value:g}' for value in np.ravel(typical))}"
        for name, typical in _TYPICAL.items()
        if not stored and name not in flags
    ]
    warnings = (
        [Notice("assumed-prior", f"Assumed, as not given: {', '.join(assumed)}.")]
        if assumed
        else []
    )
    if "cone_margin" in arguments.typed and not measured:
        warnings.append(
            Notice("idle-flag", "--cone-margin has no effect: it is added to a measured cone only.")
        )
    return prior, warnings


def _stored_tracts(paths: list[Path]) -> dict[str, Prior]:
    """A file that holds one tract gives it its name, or its path if two names are alike."""
    stems, tracts = [path.stem.removesuffix("_prior") for path in paths], {}
    for path, stem in zip(paths, stems, strict=True):
        prior = read_prior(path)
        shared: dict[str, Any] = {
            "protocol": prior.protocol,
            "frame": prior.frame,
            "anatomy": prior.anatomy,
        }
        name = stem if stems.count(stem) == 1 else str(path.with_suffix(""))
        for part, tract in prior.tracts.items():
            tracts[part if len(paths) == 1 else f"{name} {part}"] = replace(tract, **shared)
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
        warnings.append(
            Notice(
                "unlike-protocols",
                "The priors name different protocols; the first is taken as yours.",
            )
        )
    return Prior.of_tracts({name: prior for name, (prior, _) in found.items()}), warnings
