"""The subjects that a study needs, for each region, with its own table and with a better one."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from ...pipeline.anatomy.labels import ALL_TISSUE, WHOLE
from ...pipeline.core.defaults import is_given
from ...pipeline.core.geometry import shortest_rotation
from ...pipeline.core.parallel import one_blas_thread, thread_map
from ...pipeline.evaluation.tracts import rotation_onto
from ...pipeline.group.power import PowerRow, power_row
from ...pipeline.group.study import Study
from ...pipeline.plans.plan import Plan
from ...pipeline.validation.records import RegionTissue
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


def _scheme_names(study: Study) -> dict[tuple[str, str | None], str]:
    """A short name for each protocol and analysis: its usual acq- label, if that is unique."""
    labels: dict[tuple[str, str | None], Counter[str]] = defaultdict(Counter)
    for scan in study.included:
        if scan.record:
            labels[study.protocols[scan], scan.analysis][scan.record.scheme] += 1
    usual = {key: own.most_common(1)[0][0] for key, own in labels.items()}
    uses = Counter(usual.values())
    return {key: name if uses[name] == 1 else f"{name} ({key[0]})" for key, name in usual.items()}


def power_rows(
    study: Study, results: dict[str, SubjectResults], table: Plan | None, options: Options
) -> list[PowerRow]:
    """A row for each included value whose noise or whose spread between people is known.

    ``table`` is a study's table that could replace the untailored protocols.
    """
    observations = study.observations
    gains = _region_gains(results, table, options.nprocs) if table and observations else {}
    tailored = {study.protocols[s] for s in study.included if s.record and s.record.is_tailored}
    names = _scheme_names(study)
    repositioning = options.repositioning / 100 if is_given(options, "repositioning") else None
    rows = []
    for key, own in observations.items():
        can_gain = key.protocol not in tailored and key.tissue == ALL_TISSUE
        ratio = gains.get(key.region, {}).get(key.quantity) if can_gain else None
        name = names[key.protocol, key.analysis]
        rows.append(power_row(name, key, own, options.kit.change / 100, repositioning, ratio))
    return [row for row in rows if row.sd_noise or row.sd_within_site]
