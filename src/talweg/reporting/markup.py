"""Makes a user's text stay text: on a terminal, and in Markdown, CSV and LaTeX."""

from __future__ import annotations

import itertools
import re
import shutil
import textwrap
import unicodedata
from typing import Any

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# An underscore between two letters or digits starts no emphasis, and names read better without the backslash.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])")

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu µmu νnu "
    "ξxi πpi ϖvarpi ρrho ϱvarrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega "
    "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_SIGNS = "≤leq ≥geq ≠neq ≈approx ∞infty ±pm ×times ·cdot ′prime ∂partial ∑sum √surd ℓell →to ∆Delta"
_MATH = {word[0]: "\\" + word[1:] for word in f"{_GREEK} {_SIGNS}".split()}
_MATH |= {sign: sign for sign in "<>|"} | {"−": "-", "\\": r"\backslash", "{": r"\{", "}": r"\}", "°": r"^\circ"}
_TEXT = (
    {sign: "\\" + sign for sign in "&%$#_"}
    | {sign: f"{{{sign}}}" for sign in "[]*-"}  # or they would join a \\ before them, or make a dash
    | {"~": r"\~{}", "^": r"\^{}", "`": r"\`{}", '"': r'\texttt{"}', "–": "--", "—": "---", "‘": "{`}", "’": "'"}
    | {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "æ": r"\ae{}", "£": r"\pounds{}", "€": r"\texteuro{}"}
    | {"†": r"\dag{}", "‡": r"\ddag{}", "§": r"\S{}"}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
)
_NEEDLESS_BRACES = re.compile(r"(?<=\w)(\{-\}(?=\w)|\{[][]\})")
_ACCENTS = {  # in text, and in mathematics
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030c": ("v", "check"),
    "\u0327": ("c", "underline"),
}

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_LABEL = re.compile(
    # Dollars as in "Pay ($)" and "$5 to $10" open no mathematics.
    rf"""(?P<math> \$(?![)\]]|\d[^$\\^]*\$\d)(?:\\.|[^$\\])+\$ | \\\(.+?\\\) | \\ensuremath{_GROUP})
    | (?P<command> \\(?:cite[a-z]*|[a-z]*ref|url){_GROUP} | \\[ -~])
    | .[{"".join(_ACCENTS)}]*""",
    re.VERBOSE,
)


def printable(text: str) -> str:
    """Text on one line, with control characters spelt out."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def terminal_width() -> int:
    return shutil.get_terminal_size((100, 0)).columns


def filled(text: str, indent: str = "") -> str:
    """A paragraph for the terminal. Names and paths stay whole."""
    width, hanging = min(100, terminal_width()), 2 * indent
    whole: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(printable(text), max(width, 20), initial_indent=indent, subsequent_indent=hanging, **whole)


def markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", printable(text))


def spreadsheet(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def latex(text: str) -> str:
    """Plain ASCII that needs no package. A letter that pdflatex has no glyph for is given by its code point."""
    letters = re.findall(f"(.)([{''.join(_ACCENTS)}]*)", unicodedata.normalize("NFD", printable(text)))
    return _NEEDLESS_BRACES.sub(lambda match: match[0][1], "".join(_letter(*letter) for letter in letters))


def label(text: str) -> str:
    """A user's LaTeX, in which whatever would end the row or the compilation is text."""
    depths = [0, *itertools.accumulate({"{": 1, "}": -1}.get(token, 0) for token in re.findall(r"\\.|.", text))]
    if min(depths) or depths[-1]:
        return latex(text)
    return _LABEL.sub(_in_label, text)


def _in_label(match: re.Match[str]) -> str:
    if match["math"]:
        return re.sub(r"\\.|[%#]|[^ -~]", _in_mathematics, match[0])
    if match["command"] or (match[0].isascii() and match[0] not in "%&_#$^<>|\\"):
        return match[0]
    code = latex(match[0])
    return match[0] if "U+" in code else code  # another engine than pdflatex may have the letter


def _in_mathematics(match: re.Match[str]) -> str:
    sign = match[0]
    return f"{{{_MATH[sign]}}}" if sign in _MATH else f"\\{sign}" if sign in "%#" else sign


def _letter(letter: str, accents: str = "") -> str:
    in_math = letter in _MATH
    code = _MATH[letter] if in_math else _text_letter(letter)
    for accent in accents if in_math or (letter.isascii() and letter.isalpha()) else "":
        code = f"\\{_ACCENTS[accent][in_math]}{{{code}}}"
    return f"\\({code}\\)" if in_math else code


def _text_letter(letter: str) -> str:
    if letter in _TEXT or letter.isascii():
        return _TEXT.get(letter, letter)
    plain = unicodedata.normalize("NFKD", letter)
    if plain == letter:
        return f"{{[}}U+{ord(letter):04X}{{]}}"
    shift = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
    return f"{shift.get(unicodedata.decomposition(letter).partition(' ')[0], '')}{{{latex(plain)}}}"
