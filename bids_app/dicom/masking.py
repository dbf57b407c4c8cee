"""Titles as they may be printed. Nothing is ever matched against a masked title."""

import re
import unicodedata

_MARKS = "[\u0300-\u036f]*"
_SPELLINGS = str.maketrans({"ø": "o", "æ": "a", "œ": "o", "ł": "l", "đ": "d", "ı": "i"})
_LETTERS = {"a": "[aæ]", "o": "[oøœ]", "l": "[lł]", "d": "[dđ]", "i": "[iı]", "ß": "(?:ss|ß)"}
_SHORT_NAME = 3  # letters; so short a name also lies within harmless words


def _pattern(word: str) -> str:
    """Matches a name with or without its accents, and with ü as u or ue."""
    plain = re.sub(_MARKS, "", unicodedata.normalize("NFD", word.lower())).translate(_SPELLINGS)
    letters = re.sub("([aou])e", r"\1", plain).replace("ss", "ß")
    pattern = "".join(
        _LETTERS.get(letter, re.escape(letter)) + _MARKS + ("e?" if letter in "aou" else "")
        for letter in letters
    )
    return pattern if len(plain) > _SHORT_NAME else rf"(?<![^\W\d_]){pattern}(?![^\W\d_])"


def without_identity(title: str, identity: tuple[str, ...]) -> str:
    """A title without the person's name or any long number, which operators may type into it."""
    words = {word for value in identity for word in re.split(r"[\W_]+", value) if len(word) > 1}
    secrets = [*map(_pattern, sorted(words, key=len, reverse=True)), r"\d[\d./-]{4,}"]
    shown = re.sub("|".join(secrets), "…", unicodedata.normalize("NFD", title), flags=re.IGNORECASE)
    return "".join(filter(str.isprintable, unicodedata.normalize("NFC", shown)))
