"""Which exam is which subject. Only salted, slow hashes are stored."""

import hashlib
import secrets
from functools import cache
from itertools import count
from pathlib import Path

from ...pipeline.core.records import Record, Stored, read_record, write_record
from ..reading.dataset import subjects_in
from .headers import Exam, Heading

_ROUNDS = 20_000


class _Entry(Record, frozen=True, kw_only=True):
    subject: str
    person: str


class _RegisterRecord(Stored, frozen=True, kw_only=True):
    """``awaited`` says since when each ``--subject`` has been watched for."""

    salt: str
    exams: dict[str, _Entry]
    awaited: dict[str, float]


class Register:
    """The file that links exams to subject labels, without holding any name."""

    def __init__(self, path: Path, *datasets: Path) -> None:
        self._path, self._datasets = path, datasets
        new = _RegisterRecord(salt=secrets.token_hex(16), exams={}, awaited={})
        self._record = read_record(path, _RegisterRecord) if path.exists() else new
        self._digest = cache(self._slow_digest)

    def _slow_digest(self, *parts: str) -> str:
        text = "\0".join(parts).encode(errors="replace")
        salt = self._record.salt.encode()
        return hashlib.pbkdf2_hmac("sha256", text, salt, _ROUNDS).hex()[:24]

    def key_of(self, heading: Heading) -> str:
        return self._digest(*heading.exam.identity, heading.exam.study, heading.uid)

    def subject_of(self, exam: Exam) -> str | None:
        entry = self._record.exams.get(self._digest(*exam.identity, exam.study))
        return entry.subject if entry else None

    def namesakes(self, exam: Exam) -> list[str]:
        """The subjects who were registered with the same name, number and birth date."""
        person = self._digest(*exam.identity)
        return [entry.subject for entry in self._record.exams.values() if entry.person == person]

    @property
    def subjects(self) -> list[str]:
        """The labels, in the order of their arrival."""
        return list(dict.fromkeys(entry.subject for entry in self._record.exams.values()))

    def is_taken(self, label: str) -> bool:
        return label in self.subjects or any(label in subjects_in(root) for root in self._datasets)

    def free_label(self, reserved: str | None) -> str:
        labels = (f"{number:02d}" for number in count(1))
        return next(label for label in labels if label != reserved and not self.is_taken(label))

    def enter(self, exam: Exam, subject: str) -> str:
        entry = _Entry(subject=subject, person=self._digest(*exam.identity))
        self._record.exams[self._digest(*exam.identity, exam.study)] = entry
        write_record(self._path, self._record)
        return subject

    def awaited_since(self, label: str, now: float) -> float:
        """When watching for this --subject first began, so that a restart goes on from there."""
        since = self._record.awaited.setdefault(label, now)
        write_record(self._path, self._record)
        return since
