"""The subjects that a study needs, for each region, with its own table and with a better one."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...pipeline.anatomy.labels import WHOLE
from ...pipeline.core.geometry import shortest_rotation
from ...pipeline.core.parallel import one_blas_thread, thread_map
from ...pipeline.design.plan import Plan
from ...pipeline.design.tracts import rotation_onto
from ...pipeline.gradients.identity import ProtocolIdentity, name_protocols
from ...pipeline.group.power import PowerRow, power_row
from ...pipeline.validation.records import RegionRow, RegionTissue
from ...pipeline.validation.region_gains import gains_in
from ..derivatives.results import SubjectResults
from ..options import Options
from ..reading.earlier_releases import tissues_from_means


def _turned_tissues(results: SubjectResults, study: Plan) -> Iterator[tuple[str, RegionTissue]]:
    """A subject's regions, with their axes as the study's table would meet them."""
    for validation in results.validations:
        notes = validation.region_notes
        tissues = (
            notes.tissues if notes and notes.tissues else tissues_from_means(validation, study)
        )
        own = next((p.plan.prior for p in results.plans if p.session == validation.session), None)
        if study.is_kit and not study.frame.follows_slices:
            turn = np.eye(3)
        elif own and set(study.prior.tracts) <= set(own.tracts):
            turn = rotation_onto(study.prior, own)
        elif WHOLE in tissues:
            turn = shortest_rotation(study.prior.axis, np.array(tissues[WHOLE].axis_ras))
        else:
            continue
        for region, tissue in tissues.items():
            yield region, tissue.replace(axis_ras=tuple(turn.T @ tissue.axis_ras))


def _region_gains(
    results: dict[str, SubjectResults], study: Plan, threads: int
) -> dict[str, dict[str, float]]:
    tissues = defaultdict(list)
    for own in results.values():
        for region, tissue in _turned_tissues(own, study):
            tissues[region].append(tissue)
    with one_blas_thread():
        gains = thread_map(lambda own: gains_in(own, study), list(tissues.values()), threads)
    return dict(zip(tissues, gains, strict=True))


def protocols_of(results: dict[str, SubjectResults]) -> dict[tuple[str, str], str]:
    """By validation and scheme, what sets its protocol apart from others of that scheme's name."""
    by_name: dict[str, dict[str, ProtocolIdentity]] = defaultdict(dict)
    for validation in (each for own in results.values() for each in own.validations):
        for name, scheme in validation.record.schemes.items():
            by_name[name][validation.prefix] = scheme.protocol
    return {
        (prefix, name): words
        for name, own in by_name.items()
        for prefix, words in zip(own, name_protocols(list(own.values())), strict=True)
        if words
    }


def power_rows(
    results: dict[str, SubjectResults], study: Plan | None, options: Options
) -> list[PowerRow]:
    """Rows without a precision, and quantities that are mostly noise floor, get no count.

    Scans of unlike protocols are never pooled.
    """
    found: dict[tuple[str, ...], dict[str, list[tuple[RegionRow, int]]]] = defaultdict(dict)
    tailored, protocols = set(), protocols_of(results)
    for subject, own in results.items():
        for validation in own.validations:
            record, notes = validation.record, validation.region_notes
            tailored |= {record.comparison.optimized} if record.comparison else {"opt"}
            for row in validation.regions:
                if notes and row.sd and row.quantity not in record.unmeasurable.get(row.scheme, ()):
                    key = row.scheme, row.region, row.level, row.quantity
                    words = protocols.get((validation.prefix, row.scheme), "")
                    named = f"{row.scheme} ({words})" if words else row.scheme
                    found[*key, words].setdefault(subject, []).append(
                        (row.replace(scheme=named), notes.passes.get(row.scheme, 1))
                    )
    gains = _region_gains(results, study, options.nprocs) if study and found else {}
    return [
        power_row(
            list(subjects.values()),
            options.change / 100,
            options.repositioning / 100,
            None if scheme in tailored else gains.get(region, {}).get(quantity),
        )
        for (scheme, region, _, quantity, _), subjects in found.items()
    ]
