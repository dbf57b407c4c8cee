"""Did a scan acquire the plan? It is said at once, while the scan can still be repeated."""

from dataclasses import dataclass
from pathlib import Path

from ...pipeline.core.geometry import image_axes
from ...pipeline.core.settings import ReadSettings
from ...pipeline.evaluation.decision import LOAD
from ...pipeline.gradients.matching import closest_table, match_tables
from ...pipeline.gradients.repeats import same_table
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan
from ...pipeline.scans.reader import read_frame, read_protocol
from ...pipeline.scans.runs import run_files
from ..derivatives.results import read_results
from ..options import Options
from ..reading.inheritance import inherited_settings


@dataclass(frozen=True)
class Acquired:
    """What a scan acquired, in words.

    ``planned`` says that it is a plan's table, however garbled. ``wrong`` says that it needs
    repeating.
    """

    message: str
    planned: bool = False
    wrong: bool = False


def tailored_plans(plans_dir: Path, subject: str) -> list[Plan]:
    """A subject's plans, the current one first, without any that holds the reference protocol."""
    plans = read_results(plans_dir, subject, strict=False).all_plans()
    return [plan for plan in plans if not plan.holds_present]


class AcquiredTable:
    """A scan's table, read as the scan behind each plan was: with --fix-bvec, for one."""

    def __init__(self, image: Path, options: Options) -> None:
        self._files, self._options = run_files(image), options
        self._readings: dict[ReadSettings, Scheme] = {}
        self.frame = read_frame(self._files, options.settings.read)
        self.axes = None if self.frame.affine is None else image_axes(self.frame.affine)

    def read_for(self, plan: Plan | None) -> Scheme:
        settings = inherited_settings(plan, self._options).read
        if settings not in self._readings:
            self._readings[settings] = read_protocol(self._files, settings)[0]
        return self._readings[settings]


def owner_of(scan: AcquiredTable, plans_dir: Path, subjects: list[str]) -> str | None:
    """The first of these subjects for whom exactly this table was planned."""
    for subject in subjects:
        for plan in tailored_plans(plans_dir, subject):
            if match_tables(plan.scheme, scan.read_for(plan)).ok:
                return subject
    return None


def check_kit(scan: AcquiredTable, kit: Plan) -> Acquired:
    """Compare a scan's table with a study's one table."""
    table = scan.read_for(kit)
    match = match_tables(kit.as_acquired(table, scan.frame).scheme, table, scan.axes)
    if match.ok:
        return Acquired(
            f"The scanner acquired the study's plan {kit.id}. {match.message}", planned=True
        )
    message = f"The scanner did NOT acquire the study's plan {kit.id}. {match.message}"
    if match.kind in ("count", "different"):
        return Acquired(f"{message} If it was meant to, load the file and repeat the scan.")
    return Acquired(f"{message} Correct that, and repeat the scan.", planned=True, wrong=True)


def check_acquired(
    scan: AcquiredTable, plans_dir: Path, subject: str, others: list[str], expected: bool = True
) -> Acquired:
    """Compare a scan's table with the subject's plans.

    ``others`` are subjects whose files may still lie on the console. A scan that came before
    the plan is not ``expected`` to acquire it.
    """
    plans = tailored_plans(plans_dir, subject)
    table = scan.read_for(next(iter(plans), None))
    closest = closest_table([plan.scheme for plan in plans], [table])
    plan = None if closest is None else plans[closest]
    match = match_tables(plan.scheme, scan.read_for(plan), scan.axes) if plan else None
    if plan and match and match.ok:
        age = "" if plan is plans[0] else ", an earlier one"
        return Acquired(f"The scanner acquired plan {plan.id}{age}. {match.message}", planned=True)
    if owner := owner_of(scan, plans_dir, others):
        return Acquired(f"It acquired the table of another person, sub-{owner}.", wrong=True)
    if plan and match:
        message = f"The scanner did NOT acquire plan {plan.id}. {match.message}"
        return Acquired(f"{message} Correct that, and repeat the scan.", planned=True, wrong=True)
    if not (plans and expected and plans[0].verdict.kind == LOAD):
        return Acquired("It is kept as a further run, and no new table was expected in it.")
    present = plans[0].prior.protocol
    again = present is not None and same_table(present, table)
    held = "the preliminary scan's table" if again else table.describe()
    return Acquired(
        f"This is NOT plan {plans[0].id}: it has {held}. If it was meant to be, load the file and "
        "repeat the scan. The plan stays; --series plans from this scan instead."
    )
