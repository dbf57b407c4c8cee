"""Did a scan play the plan? It is said at once, while the scan can still be repeated."""

from dataclasses import dataclass
from pathlib import Path

from ...pipeline.api.tables import read_table
from ...pipeline.core.geometry import image_axes
from ...pipeline.design.plan import Plan
from ...pipeline.gradients.matching import closest_table, match_tables
from ...pipeline.gradients.repeats import same_table
from ...pipeline.gradients.scheme import Scheme
from ..derivatives.results import read_results


@dataclass(frozen=True)
class Played:
    """What a scan played, in words.

    ``planned`` says that it is a plan's table, however garbled. ``wrong`` says that it needs
    repeating.
    """

    message: str
    planned: bool = False
    wrong: bool = False


def tailored_plans(plans_dir: Path, subject: str) -> list[Plan]:
    """A subject's plans, the current one first, without any that holds the present protocol."""
    plans = read_results(plans_dir, subject, strict=False).all_plans()
    return [plan for plan in plans if not plan.holds_present]


def owner_of(table: Scheme, plans_dir: Path, subjects: list[str]) -> str | None:
    """The first of these subjects for whom exactly this table was planned."""
    for subject in subjects:
        if any(match_tables(plan.scheme, table).ok for plan in tailored_plans(plans_dir, subject)):
            return subject
    return None


def check_played(
    image: Path, plans_dir: Path, subject: str, others: list[str], expected: bool = True
) -> Played:
    """Compare a scan's table with the subject's plans.

    ``others`` are subjects whose files may still lie on the console. A scan that came before
    the plan is not ``expected`` to play it.
    """
    table, plans = read_table(image), tailored_plans(plans_dir, subject)
    closest = closest_table([plan.scheme for plan in plans], [table])
    plan = None if closest is None else plans[closest]
    affine = table.frame.affine if table.frame else None
    axes = None if affine is None else image_axes(affine)
    match = match_tables(plan.scheme, table, axes) if plan else None
    if plan and match and match.ok:
        age = "" if plan is plans[0] else ", an earlier one"
        return Played(f"The scanner played plan {plan.id}{age}. {match.message}", planned=True)
    if owner := owner_of(table, plans_dir, others):
        return Played(f"It played the table of another person, sub-{owner}.", wrong=True)
    if plan and match:
        message = f"The scanner did NOT play plan {plan.id}. {match.message}"
        return Played(f"{message} Correct that, and repeat the scan.", planned=True, wrong=True)
    if not (plans and expected):
        return Played("It is kept as a further run.")
    present = plans[0].prior.protocol
    again = present is not None and same_table(present, table)
    held = "the preliminary scan's table" if again else table.describe()
    return Played(
        f"This is NOT plan {plans[0].id}: it has {held}. If it was meant to be, load the file and "
        "repeat the scan. The plan stays; --series plans from this scan instead."
    )
