"""Siemens vector sets: in the magnet's frame (xyz), or in the slices' own (prs)."""

import re
from pathlib import Path

import numpy as np

from ...core.errors import BadData
from ...core.files import content_lines, parse_numbers, read_text
from ...core.geometry import Array, frame_of, unit
from ..frame import ScannerFrame
from ..scheme import Scheme
from .common import (
    FOR_ANY_SLICES,
    Rendered,
    from_scaled_vectors,
    heading,
    number_row,
    pick_block,
    scaled_vectors,
    shell_advice,
    stated_b_value,
)

# From the magnet's (x, y, z) to world RAS, by DICOM patient position.
TO_WORLD = {
    "HFS": [[-1, 0, 0], [0, 1, 0], [0, 0, -1]],
    "HFP": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],
    "HFDR": [[0, -1, 0], [-1, 0, 0], [0, 0, -1]],
    "HFDL": [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
    "FFS": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "FFP": [[-1, 0, 0], [0, -1, 0], [0, 0, 1]],
    "FFDR": [[0, -1, 0], [1, 0, 0], [0, 0, 1]],
    "FFDL": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
}


OPEN_SIGNS = (
    "CoordinateSystem = prs is taken to turn with the slices. No scan has confirmed that, and its "
    "signs within the slices are not known: check one tilted test scan."
)


def _to_world(position: str | None) -> tuple[Array, tuple[str, ...]]:
    notes: tuple[str, ...] = ()
    if position is None:
        position = "HFS"
        notes = ("The patient position is not given: head-first supine is assumed.",)
    elif position not in TO_WORLD:
        raise BadData(
            f"the Siemens frame is not known for patient position {position}; give one of "
            f"{', '.join(TO_WORLD)} with --patient-position"
        )
    elif position.startswith("FF"):
        notes = (
            f"The feet-first frame ({position}) is assumed from reconstruction code, and no scan "
            "has confirmed it: check one test scan.",
        )
    elif position != "HFS":
        notes = (f"The frame for {position} was measured on built-in tables only.",)
    return np.array(TO_WORLD[position], dtype=float), notes


def _parse(text: str) -> list[tuple[Array, tuple[str, ...]]]:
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


def _vectors(
    count: int, vectors: dict[int, list[float]], keys: dict[str, str]
) -> tuple[Array, tuple[str, ...]]:
    """The rows, with lengths that set b, and what had to be assumed."""
    if len(vectors) != count or sorted(vectors) != list(range(count)):
        raise BadData(f"[directions={count}] is followed by {len(vectors)} vectors numbered from 0")
    if (system := keys.get("coordinatesystem", "xyz")) not in ("xyz", "prs"):
        raise BadData(f"CoordinateSystem = {system} is unknown; it is xyz or prs")
    rows = np.array([vectors[index] for index in range(count)]).reshape(-1, 3)
    notes = [] if "coordinatesystem" in keys else ["No CoordinateSystem is given: xyz is assumed."]
    notes += [OPEN_SIGNS] if system == "prs" else []
    mode = keys.get("normalisation", "none")
    if mode not in ("none", "unity", "maximum"):
        raise BadData(f"Normalisation = {mode} is unknown; it is none, unity or maximum")
    if np.allclose(unit(rows), rows, atol=2e-3):  # no mode can change vectors of length 1
        return rows, tuple(notes)
    if mode == "unity":
        rows = unit(rows)
        notes.append("Normalisation = unity is assumed to give every vector the console's b.")
    elif mode == "maximum":
        rows = rows / np.linalg.norm(rows, axis=1).max()
        notes.append("Normalisation = maximum is assumed to give the longest the console's b.")
    elif "normalisation" not in keys:
        notes.append("No Normalisation is given: none is assumed.")
    return rows, tuple(notes)


def read(path: Path, frame: ScannerFrame) -> Scheme:
    text = read_text(path)
    stated = re.search(r"#\s*patient position:\s*(\w+)", text, re.IGNORECASE)
    matrix, notes = _to_world(stated[1].upper() if stated else frame.patient_position)
    sets = _parse(text)
    vectors = pick_block([rows for rows, _ in sets], frame.count)
    assumed = next(assumed for rows, assumed in sets if rows is vectors)
    if OPEN_SIGNS in assumed:
        if FOR_ANY_SLICES not in text:  # to any other table, the signs matter
            raise BadData("only CoordinateSystem = xyz has known signs; export the set in xyz")
        matrix, notes = frame.slice_axes.T, ()
    notes += assumed
    return from_scaled_vectors(
        vectors @ matrix.T, frame.b_value or stated_b_value(text), frame, notes
    )


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    matrix, assumptions = _to_world(frame.patient_position)
    position, system = frame.patient_position or "HFS", "xyz"
    geometry = f"# patient position: {position}"
    placing = f"Patient position {position}. Slice tilt does not matter."
    if frame.follows_slices and frame.normal_axis:
        matrix = frame_of(frame.normal_axis).T
        assumptions = (OPEN_SIGNS,)
        system = "prs"
        geometry = FOR_ANY_SLICES
        placing = "Set the slices across the fibres: the table turns with them."
    lines = [
        *heading(scheme),
        geometry,
        *(f"# {assumption}" for assumption in assumptions),
        f"[directions={len(scheme)}]",
        f"CoordinateSystem = {system}",
        "Normalisation = none",
    ]
    for index, vector in enumerate(scaled_vectors(scheme) @ matrix):
        lines.append(f"Vector[{index}] = ( {number_row(vector, ', ')} )")
    console = (
        f"Diffusion mode Free, number of directions {len(scheme)}, one b-value of "
        f"{scheme.b_max:g} s/mm².",
        *shell_advice(scheme),
        placing,
        "Some protocols add a leading b=0 volume; that does no harm.",
    )
    return Rendered({"": "\n".join(lines) + "\n"}, console, assumptions)
