"""The settings of a simulated study. They stand apart from the phantom, so that --help is quick."""

from dataclasses import dataclass

from ..core.declarations import POSITIVE, Range, check_declared, setting
from ..core.errors import require


# fmt: off
@dataclass(frozen=True, kw_only=True)
class PhantomSettings:
    """A simulated neck and its scanner, and the study in which it is scanned."""

    shape: tuple[int, ...] = setting((48, 40, 12), "voxels", within=Range(3), nargs=3)
    voxel_size: tuple[float, ...] = setting(
        (0.8, 0.8, 5.0), "its sides", unit="mm", within=POSITIVE, nargs=3)
    snr: float = setting(
        20.0, "of white matter at b=0 and the uniform table's echo time", within=Range(1))
    bend: float = setting(
        20.0, "the cord's turn from end to end", unit="degrees", within=Range(-60, 60))
    tilt: float = setting(12.0, "of the slices", unit="degrees")
    motion: float = setting(
        0.5, "standard deviation of each volume's shift", unit="mm", within=Range(0))
    eddy: float = setting(0.02, "strain at b = 1000", within=Range(0, 0.2))
    fat: bool = True
    shot_noise: float = setting(
        0.0, "relative deviation of each slice's signal in each volume, as from pulsation",
        within=Range(0, 0.3))
    tissue: str = setting(
        "tensor", "the white matter's signal: Gaussian, or axons with hindered and free water",
        choices=("tensor", "white-matter"))
    repeats: int = setting(
        4, "runs of each table; 0 leaves only the preliminary scan. In a study, only the first "
        "visit of the first subject has them", within=Range(0))
    subjects: int = setting(1, "they differ in noise and motion", within=Range(1))
    seed: int = setting(0, "of the noise and motion", flag="--random-seed", within=Range(0))
    b_value: float = setting(1000.0, "of the uniform table", unit="s/mm²", within=Range(100, 5000))
    patients: int = setting(
        0, "of the subjects, this many have lesions", within=Range(0))
    sites: int = setting(1, "they differ in echo time, noise and values", within=Range(1, 26))
    visits: int = setting(1, "of each subject", within=Range(1))
    ruined: int = setting(
        0, "scans that motion and pulsation ruin: the last subjects' first", within=Range(0))

    def __post_init__(self) -> None:
        check_declared(self)
        require(
            max(self.patients, self.sites, self.ruined) <= self.subjects,
            "--patients, --sites and --ruined cannot exceed --subjects")

    @property
    def is_study(self) -> bool:
        """Whether people differ and have one scan at each visit, as in a clinical study."""
        return bool(self.patients or self.ruined or self.sites > 1 or self.visits > 1)
# fmt: on
