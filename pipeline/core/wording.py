"""Names and numbers as messages and reports give them."""

from collections.abc import Iterable, Sequence

from .analyses import ANALYSES, DEFAULT_ANALYSIS, known_quantities
from .quantities import DIFFUSIVITY

_FIT_NAMES = {
    "dipy": "DIPY",
    "fsl": "FSL",
    "mrtrix": "MRtrix",
    "ml": "dwiplan's Rician fit",
    "cls": "dwiplan's conditional fit",
}
UNLABELLED = "unlabelled"


def scan_name(scheme: str) -> str:
    """For a sentence. Runs without an acq- label are the user's ordinary ones."""
    number = scheme.removeprefix(UNLABELLED)
    return f"the {scheme} scan" if number == scheme else f"your scan {number}".strip()


def percent(ratio: float | None) -> str:
    return "n/a" if ratio is None else f"{100 * ratio:.0f} %"


def larger_or_smaller(ratio: float) -> str:
    """A ratio as a difference, as in "12 % larger"."""
    if (difference := round(100 * (ratio - 1))) == 0:
        return "the same"
    return f"{abs(difference)} % {'larger' if difference > 0 else 'smaller'}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def slices_text(numbers: Iterable[int]) -> str:
    """Slices by their numbers in the stored image."""
    names = [str(number) for number in sorted(numbers)]
    return f"slice{'s' if len(names) > 1 else ''} {listed(names)} (from 0)"


def label_of(name: str) -> str:
    """A quantity's name as a sentence gives it. One of the user's own keeps its name."""
    return known_quantities()[name].label if name in known_quantities() else name


def fit_name(name: str, analysis: str = DEFAULT_ANALYSIS) -> str:
    """Who makes a fit, for a sentence. A user's own analysis keeps its name."""
    return (ANALYSES[analysis].fitted_by or _FIT_NAMES[name]) if name in _FIT_NAMES else name


def change_name(change: str) -> str:
    """A kind of change, for a sentence."""
    return "a change of diffusivity" if change == DIFFUSIVITY else change.replace("-", " ")


def ratio_for(ratio: float | None, change: str | None) -> str:
    """A ratio of scan times with the change that it is for, if there is one."""
    return percent(ratio) + (f" for {change_name(change)}" if change else "")


def purpose(name: str, change: str | None) -> str:
    """What a scan time is for, as in "to detect oedema by FA"."""
    return (
        f"to detect {change_name(change)} by {label_of(name)}"
        if change
        else f"for {label_of(name)}"
    )


def sentence(clause: str) -> str:
    """A clause as a sentence. A file's name keeps its case."""
    named = "." in clause.partition(" ")[0]
    return f"{clause[0] if named else clause[0].upper()}{clause[1:]}."
