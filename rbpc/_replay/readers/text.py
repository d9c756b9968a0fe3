"""Text as editors, spreadsheets and Fortran write it, made plain."""

import codecs
import re

NUMBER = r"[+-]?(?:(?:\d+\.?\d*+|\.\d+)(?:[ed][+-]?\d+|[+-]\d{3})?|nan|infinity|inf)"
"""A real number in lower case."""

_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {
    "\r\r\n": "\n",
    "\r\n": "\n",
    "\r": "\n",
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\x1a": "",
}


def decode(data: bytes) -> str | None:
    """The text with plain spaces, signs and line ends; or None if the bytes are not text."""
    encoding = next((name for mark, name in _ENCODINGS.items() if data.startswith(mark)), "utf-8")
    # Only comments have any use for letters beyond ASCII, so their code page does not matter.
    text = data.decode(encoding, errors="replace")
    for fancy, plain in _PLAIN.items():
        text = text.replace(fancy, plain)
    return None if re.search("[\0-\x08\x0e-\x1f]", text[:4096]) else text + "\n"


def plain_exponents(numbers: str) -> str:
    """Rewrite Fortran's 1.0d+03, and its 1.0+100, which drops the letter for a third digit."""
    for sign in "+-":
        numbers = re.sub(rf"\{sign}(?<=[\d.].)(?=\d{{3}}(?![\w.]))", "e" + sign, numbers)
    return numbers.replace("d", "e")
