"""Edits hubscan's section of a README. Every byte outside the two markers stays as it is."""

import codecs
import re

from markdown_it import MarkdownIt

from hubscan.errors import UsageError

VERSION = 1
BEGIN, END = f"<!-- hubscan:begin v{VERSION} -->", f"<!-- hubscan:end v{VERSION} -->"

MARKER = re.compile(r" {0,3}(<!-- hubscan:(begin|end) v(\d{1,9}) -->)\s*")
LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
NEWLINE = re.compile(r"\r\n|\r|\n")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: ("utf-8", "surrogateescape"),
    codecs.BOM_UTF16_LE: ("utf-16-le", "surrogatepass"),
    codecs.BOM_UTF16_BE: ("utf-16-be", "surrogatepass"),
    b"": ("utf-8", "surrogateescape"),
}


def with_section(readme: bytes, section: str) -> bytes:
    """Replaces the section, or appends one, in the README's own encoding and line endings."""
    mark, text = _decode(readme)
    newline = found[0] if (found := NEWLINE.search(text)) else "\n"
    body = NEWLINE.sub(newline, section.strip())
    block = newline.join([BEGIN, "", body, "", END])
    if span := _span(text):
        edited = text[: span[0]] + block + text[span[1] :]
    else:
        place = _end_of_prose(text)
        before, after = text[:place], text[place:]
        gap = "" if not before else newline * (1 if before.endswith(("\r", "\n")) else 2)
        edited = before + gap + block + newline + after
    return mark + edited.encode(*BYTE_ORDER_MARKS[mark])


def has_section(readme: bytes) -> bool:
    """Raises if the markers are damaged, since then no edit is sure to spare the author's text."""
    return _span(_decode(readme)[1]) is not None


def section_of(readme: bytes) -> str | None:
    text = _decode(readme)[1]
    return text[slice(*span)] if (span := _span(text)) else None


def _decode(readme: bytes) -> tuple[bytes, str]:
    mark = next(mark for mark in BYTE_ORDER_MARKS if readme.startswith(mark))
    try:
        return mark, readme.removeprefix(mark).decode(*BYTE_ORDER_MARKS[mark])
    except UnicodeDecodeError:
        raise UsageError("README.md is damaged UTF-16 text. Save it again as UTF-8.") from None


def _span(text: str) -> tuple[int, int] | None:
    lines = LINE.findall(text)
    quoted = {number for block in _quoted(lines) for number in block}
    markers, offset = [], 0
    for number, line in enumerate(lines):
        if number not in quoted and (found := MARKER.fullmatch(line)):
            if int(found[3]) > VERSION:
                raise UsageError("A newer hubscan wrote the section in README.md. Upgrade hubscan.")
            markers.append((found[2], number + 1, offset + found.start(1), offset + found.end(1)))
        offset += len(line)
    if not markers:
        return None
    if [kind for kind, *_ in markers] != ["begin", "end"]:
        places = ", ".join(f"{kind} on line {number}" for kind, number, *_ in markers[:6])
        raise UsageError(
            f"The hubscan markers in README.md do not form one pair ({places}). "
            "Remove the stray ones."
        )
    return markers[0][2], markers[1][3]


def _quoted(lines: list[str]) -> list[range]:
    """The lines of the front matter and of each code fence, where a marker is only text."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    rules = [number for number in filled if lines[number].rstrip() == "---"]
    start = rules[1] + 1 if rules[1:] and rules[0] == filled[0] else 0
    tokens = MarkdownIt().disable("inline").parse("".join(lines[start:]))
    fences = [token.map for token in tokens if token.type == "fence" and token.map]
    return [range(start), *(range(start + first, start + end) for first, end in fences)]


def _end_of_prose(text: str) -> int:
    """The end, or the start of a code fence that is never closed and would swallow the section."""
    lines = LINE.findall(text + "\n\n" + BEGIN)
    last = _quoted(lines)[-1]
    return sum(map(len, lines[: last.start])) if len(lines) - 1 in last else len(text)
