"""Siemens vector sets, in the magnet's frame."""

import re
from pathlib import Path

import numpy as np

from ...core.errors import BadData
from ...core.files import content_lines, parse_numbers, read_text
from ...core.geometry import Array, unit
from ..scheme import Scheme
from .frames import (
    Rendered,
    ScannerFrame,
    format_b,
    from_scaled_vectors,
    number_row,
    pick_block,
    scaled_vectors,
    stated_b_value,
)

# From the magnet's (x, y, z) to world RAS, by DICOM patient position.
TO_WORLD = {
    "HFS": [[-1, 0, 0], [0, 1, 0], [0, 0, -1]],
    "HFP": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],
    "HFDR": [[0, -1, 0], [-1, 0, 0], [0, 0, -1]],
    "HFDL": [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
}


def _to_world(position: str | None) -> tuple[Array, tuple[str, ...]]:
    notes: tuple[str, ...] = ()
    if position is None:
        position = "HFS"
        notes = ("The patient position is not given: head-first supine is assumed.",)
    elif position not in TO_WORLD:
        raise BadData(
            f"the Siemens frame is not known for patient position {position}; scan head first "
            f"({', '.join(TO_WORLD)}), or correct --patient-position"
        )
    elif position != "HFS":
        notes = (f"The frame for {position} was measured on built-in tables only.",)
    return np.array(TO_WORLD[position], dtype=float), notes


def _parse(text: str) -> list[Array]:
    sets: list[tuple[int, dict[int, list[float]], dict[str, str]]] = []
    for number, line in content_lines(text):
        if header := re.fullmatch(r"\[\s*directions\s*=\s*(\d+)\s*\]", line, re.IGNORECASE):
            sets.append((int(header[1]), {}, {}))
        elif not sets or "=" not in line:
            raise BadData(f"line {number}: expected [directions=N], a key or a vector; correct it")
        elif vector := re.fullmatch(
            r"vector\s*\[\s*(\d+)\s*\]\s*=\s*\((.*)\)", line, re.IGNORECASE
        ):
            values = parse_numbers(vector[2].replace(",", " "), number)
            if len(values) != 3 or int(vector[1]) in sets[-1][1]:
                raise BadData(f"line {number}: a vector has three numbers and an index of its own")
            sets[-1][1][int(vector[1])] = values
        else:
            key, _, value = line.lower().partition("=")
            sets[-1][2][key.strip().replace("z", "s")] = value.strip()
    return [_vectors(*entry) for entry in sets]


def _vectors(count: int, vectors: dict[int, list[float]], keys: dict[str, str]) -> Array:
    if len(vectors) != count or sorted(vectors) != list(range(count)):
        raise BadData(f"[directions={count}] is followed by {len(vectors)} vectors numbered from 0")
    if keys.get("coordinatesystem") != "xyz":
        raise BadData("only CoordinateSystem = xyz has known signs; export the set in xyz")
    rows = np.array([vectors[index] for index in range(count)])
    normalisation = keys.get("normalisation", "none")
    # What the other modes do is not known, but they can do nothing to vectors of length 1.
    if normalisation != "none" and not np.allclose(unit(rows), rows, atol=2e-3):
        raise BadData(f"what Normalisation = {normalisation} does is not known; use none")
    return rows


def read(path: Path, frame: ScannerFrame) -> Scheme:
    text = read_text(path)
    stated = re.search(r"#\s*patient position:\s*(\w+)", text, re.IGNORECASE)
    matrix, notes = _to_world(stated[1].upper() if stated else frame.patient_position)
    vectors = pick_block(_parse(text), frame.count) @ matrix.T
    return from_scaled_vectors(vectors, frame.b_value or stated_b_value(text), frame, notes)


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    matrix, assumptions = _to_world(frame.patient_position)
    position = frame.patient_position or "HFS"
    lines = [
        "# Written by dwiplan. Check one test scan with dwiplan-scheme verify.",
        f"# b-value: {format_b(scheme.b_max)}",
        f"# patient position: {position}",
        *(f"# {assumption}" for assumption in assumptions),
        f"[directions={len(scheme)}]",
        "CoordinateSystem = xyz",
        "Normalisation = none",
    ]
    for index, vector in enumerate(scaled_vectors(scheme) @ matrix):
        lines.append(f"Vector[{index}] = ( {number_row(vector, ', ')} )")
    console = (
        f"Diffusion mode Free, {len(scheme)} directions, one b-value of {scheme.b_max:g} s/mm².",
        f"Patient position {position}. Slice tilt does not matter.",
        "Some protocols add a leading b=0 volume; that does no harm.",
    )
    return Rendered({"": "\n".join(lines) + "\n"}, console, assumptions)
