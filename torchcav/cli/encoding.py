"""Lets the commands print to a terminal or a file whose encoding is not UTF-8."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "torchcav.spell"
_SPELLINGS = {
    "ħ": "hbar",
    "⊥": "perp",
    "Å": "angstrom",
    "°": " deg",
    "μ": "u",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "−": "-",
    "–": "-",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "∞": "inf",
    "√": "sqrt",
    "\N{FRACTION SLASH}": "/",
}


def spell_what_cannot_be_encoded() -> None:
    """Makes standard output and standard error write ω as omega, where they cannot write ω.

    Their encodings stay as they are, since whoever reads the output expects those.
    """
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    """Handles an encoding error: returns a replacement, and the position at which to continue."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name that Python could not decode
        return bytes([ord(character) - 0xDC00]), error.start + 1
    before = error.object[: error.start][-1:]
    starts_exponent = _is_superscript(character) and not _is_superscript(before)
    return "^" * starts_exponent + _in_ascii(character), error.start + 1


def _is_superscript(character: str) -> bool:
    return bool(character) and unicodedata.decomposition(character).startswith("<super>")


def _in_ascii(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if (plain := unicodedata.normalize("NFKC", character)) != character:  # as ⁻ to −, and ₀ to 0
        return "".join(map(_in_ascii, plain))
    match unicodedata.name(character, "").split():
        case ["GREEK", size, "LETTER", name]:
            return name.lower() if size == "SMALL" else name.title()
    return character.encode("ascii", "backslashreplace").decode()
