"""The manual as GitHub reads it: each page's code, links and anchors."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOT_RUN = re.compile(r"<!-- not run:(.*?)-->\s*", re.S)


@dataclass(frozen=True)
class Block:
    """`excuse` is the reason in a comment `<!-- not run: REASON -->` just above the fence."""

    line: int
    language: str
    code: str
    excuse: str | None


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def blocks(page):
    found = tokens(page)
    for before, token in pairwise([None, *found]):
        if token.type in ("fence", "code_block"):
            marked = before and before.type == "html_block" and NOT_RUN.fullmatch(before.content)
            excuse = marked[1].strip() if marked else None
            yield Block(token.map[0] + 1, token.info.strip(), token.content, excuse)


def spans(page, *kinds):
    return [part for token in tokens(page) for part in token.children or () if part.type in kinds]


def links(page):
    return [s.attrGet("href") or s.attrGet("src") for s in spans(page, "link_open", "image")]


def anchors(page):
    found, seen = tokens(page), Counter()
    for before, token in pairwise(found):
        if before.type == "heading_open":
            title = "".join(part.content for part in token.children).lower()
            name = re.sub(r"[^\w -]", "", title).replace(" ", "-")
            yield f"{name}-{seen[name]}" if seen[name] else name
            seen[name] += 1
