"""Whatever the manual names must exist, and so must the pages that the code names."""

import re
from dataclasses import fields
from urllib.parse import unquote, urlsplit

import pytest

import hubscan
from tests.docs import options
from tests.docs.pages import PAGES, ROOT, anchors, blocks, links, spans

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def resolves(link, folder, page=None):
    address = urlsplit(link)
    target = folder / unquote(address.path) if address.path else page
    return target.exists() and (not address.fragment or address.fragment in anchors(target))


@each_page
def test_links_and_anchors_resolve(page):
    local = [link for link in links(page) if not urlsplit(link).scheme]
    assert [link for link in local if not resolves(link, page.parent, page)] == []


def test_the_readme_leads_to_every_page():
    readme, *others = PAGES
    assert set(others) - {ROOT / urlsplit(link).path for link in links(readme)} == set()


def test_the_pages_that_the_code_names_exist():
    folders = ("hubscan", "benchmarks", "integrations", "tests", ".github")
    kinds = (".py", ".html", ".yml", ".md")
    files = [file for name in folders for file in (ROOT / name).rglob("*") if file.suffix in kinds]
    pattern = re.compile(r"\bdocs/[\w-]+\.md(?:#[\w-]+)?")
    named = {link for file in files for link in pattern.findall(file.read_text("utf-8"))}
    assert named and [link for link in named if not resolves(link, ROOT)] == []


def test_the_options_are_those_of_the_commands():
    assert options.PAGE.read_text("utf-8") == options.regenerated(), "Run `make docs`."


@each_page
def test_commands_that_are_not_run_have_real_flags(page):
    lines = [span.content for span in spans(page, "code_inline")]
    lines += [line for block in blocks(page) if block.excuse for line in block.code.splitlines()]
    commands = options.commands()
    for name, rest in re.findall(r"(?:^|-m )hubscan ([a-z]+)(?= |$)(.*)", "\n".join(lines), re.M):
        assert name in commands
        flags = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(re.findall(r"--[\w-]+", rest)) <= flags


def test_every_key_of_the_report_and_every_public_name_is_described():
    reports, python = (
        {span.content for span in spans(ROOT / "docs" / name, "code_inline")}
        | {*anchors(ROOT / "docs" / name)}
        for name in ("reports.md", "python.md")
    )
    assert {field.name for field in fields(hubscan.Report)} - reports == set()
    assert set(hubscan.__all__) - python == {"__version__"}
