"""Bytes to text, and text to JSON data, as editors and people really write them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from . import limits
from .place import Place

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]


def read_text(path: Path, place: Place) -> str:
    """Return a file's text with plain line ends. A code page can only be guessed, so a guess adds a warning."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise place.error(f"cannot read {path}: {reason}", "Check the path; write it with / on any system.") from None
    if len(data) > limits.FILE_BYTES:
        raise place.error(f"{path.name} is larger than {limits.FILE_BYTES >> 20} MiB", "Thin out its data.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise place.error(f"{path.name} is not text in any known encoding", "Save it as plain text in UTF-8.")
    if not encoding.startswith("utf"):
        place.warn(f"{path.name} is not UTF-8, and was read as {encoding}. If a name looks wrong, save it as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if 10 * data[:200].count(0) > len(data[:200]):
        return "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    # Western text has few accented letters in a row, and too few in all for a detector to work on.
    western = not re.search(rb"[\x80-\xff]{3}", data)
    for name in ("utf-8", "cp1252") if western else ("utf-8",):
        try:
            data.decode(name)
        except UnicodeError:
            continue
        return name
    from charset_normalizer import from_bytes

    best = from_bytes(data[:100_000], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


# The lenient JSON libraries either drop a repeated key in silence or need minutes for a large table. So what is not
# JSON is rewritten, line for line, and the standard parser does the rest.
_COMMENT = r"//[^\n]*+|\#[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)"
_LENIENT = re.compile(
    rf"""(?P<json>"(?:[^"\\“”]|\\.|[“”](?!\s*[:,}}\]])|[“”](?=[^"\n]*+"\s*[:,}}\]]))*+"|[0-9][0-9.eE+-]*+)
    |(?P<comment>{_COMMENT})
    |["“”„](?P<curly>[^"“”\n]*+)["“”]
    |['‘’](?P<single>[^'‘’\n]*+)['’]
    |(?P<word>[^\W\d][\w$]*+)(?P<colon>[ \t]*+:)?
    |(?P<minus>[−–])|(?P<space>[\xa0\u2000-\u200b\u202f\u3000\ufeff])
    |(?P<broken>["“”„'‘’](?s:.*))""",
    re.VERBOSE,
)
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]|\\.)*+"?)|(?<![\[{,\s])(\s*+),(?=\s*+[}\]])', re.DOTALL)


def _strict(match: re.Match[str]) -> str:
    kind, text = match.lastgroup, match.group()
    if kind in ("curly", "single"):
        return json.dumps(match[kind], ensure_ascii=False)
    if kind == "colon":
        return f'"{match["word"]}":'
    if kind == "comment" and (text.endswith("*/") or not text.startswith("/*")):
        return re.sub(r"[^\n]", " ", text)
    return {"minus": "-", "space": " "}.get(kind or "", text)


def parse_json(text: str, place: Place) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise place.error(f"the key '{key[:60]}' is given twice in one object", "Keep one of the two.")
            found[key] = value
        return found

    def whole(digits: str) -> float:
        return int(digits) if len(digits) < 19 else float(digits)

    decoder = json.JSONDecoder(object_pairs_hook=without_repeats, parse_int=whole, strict=False)
    try:
        try:
            return decoder.decode(text)
        except json.JSONDecodeError:
            text = _TRAILING_COMMA.sub(lambda m: m[1] or m[2] + " ", _LENIENT.sub(_strict, text))
            return decoder.decode(text)
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno}: this is not JSON ({error.msg.removesuffix(' at')})"
        cure = "Look for a missing comma, bracket or quote just before here. Formulas go in quotes."
        if not text.strip():
            cause, cure = "the file is empty", "Start from one of `vdp-mpi example`."
        raise place.error(cause, cure, text.split("\n")[error.lineno - 1], error.colno - 1) from None
    except RecursionError:
        raise place.error("brackets are nested too deeply", "A problem file is five deep at most.") from None
