import codecs

import pytest
from huggingface_hub import ModelCard
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from hubscan.errors import UsageError
from hubscan.publish.card import BEGIN, END, has_section, with_section
from hubscan.report.formats.markdown import markdown
from tests.support.reports import make_report

SECTION = "## Scan\n\n```sh\nhubscan check .\n```\n\nVerdict ü"
FRAGMENTS = [
    *("---", "tags: [no, 1.10] # comment", "# Title", "", "", "  ", "- item", "> quote", "<div>"),
    *("```", "~~~", "````py", "  ```", "<!-- open", "-->", "\x00", "\x0c", "\u2028", "日本語 😀"),
    *(f"see `{BEGIN}`", f"    {BEGIN}", f"> {END}", "[link]: /x 'title"),
]
PIECES = [
    *(f"\n{line}\n".encode() for line in (BEGIN, END, f"{BEGIN}\r\nold\r\n{END}", "```", "---")),
    *(codecs.BOM_UTF8, codecs.BOM_UTF16_LE, b"\r", b"\xff"),
]
newlines = st.sampled_from(["\n", "\r\n", "\r"])
texts = st.lists(st.tuples(st.sampled_from(FRAGMENTS), newlines).map("".join), max_size=14).map(
    "".join
)


def shared_start(first, second):
    return next(
        (n for n, byte in enumerate(first) if second[n : n + 1] != bytes([byte])), len(first)
    )


@st.composite
def readmes(draw):
    text = draw(texts) + draw(st.sampled_from(["", *FRAGMENTS]))
    mark, codec = draw(
        st.sampled_from(
            [
                (b"", "utf-8"),
                (b"", "cp1252"),
                (codecs.BOM_UTF8, "utf-8"),
                (codecs.BOM_UTF16_LE, "utf-16-le"),
                (codecs.BOM_UTF16_BE, "utf-16-be"),
            ]
        )
    )
    return mark + (text + "é" * draw(st.booleans())).encode(codec, "replace"), codec


@seed(1)
@settings(max_examples=300, deadline=None, database=None)
@given(readmes())
def test_the_first_run_only_inserts_and_later_runs_only_replace(case):
    readme, codec = case
    codec = codec.replace("cp1252", "utf-8")
    first = with_section(readme, SECTION)
    assert has_section(first) and not has_section(readme)
    assert first.endswith(readme[shared_start(readme, first) :])
    assert with_section(first, SECTION) == first
    second = with_section(first, "other")
    assert second == with_section(readme, "other")
    assert "Verdict".encode(codec) in first and "Verdict".encode(codec) not in second


@seed(2)
@settings(max_examples=200, deadline=None, database=None)
@given(st.binary(max_size=80), texts, newlines)
def test_bytes_around_a_section_survive(noise, after, newline):
    before = b"\xef\xbb\xbf# T" + newline.encode() + noise.translate(None, b"`~") + b"\n"
    old = f"{BEGIN}\nold\n{END}".encode()
    new = newline.join([BEGIN, "", "new", "", END]).encode()
    tail = f" \n{after}".encode()
    if not (newline == "\r" and before[6:8] == b"\r\n"):
        assert with_section(before + old + tail, "new") == before + new + tail


@seed(3)
@settings(max_examples=200, deadline=None, database=None)
@given(texts, st.lists(st.sampled_from([*FRAGMENTS, BEGIN, END, "\n", "\r"])).map("".join))
def test_no_label_changes_the_metadata_or_gets_out_of_the_section(text, label):
    readme = f"---\nlicense: mit # kept\n---\n{text}".encode()
    report = make_report("flagged", name=label, labels=["a", label], notes=(label,))
    card = with_section(readme, markdown(report, images="hubscan-"))
    assert ModelCard(card.decode()).data.to_dict() == {"license": "mit"}
    assert with_section(card, "other") == with_section(readme, "other")


@seed(4)
@settings(max_examples=300, deadline=None, database=None)
@given(st.lists(st.binary(max_size=6) | st.sampled_from(PIECES), max_size=12).map(b"".join))
def test_any_file_is_refused_or_keeps_its_bytes_outside_the_markers(readme):
    try:
        edited = with_section(readme, "new")
    except UsageError:
        with pytest.raises(UsageError):  # so the refusal comes before the scan
            has_section(readme)
        return
    same_start, same_end = shared_start(readme, edited), shared_start(readme[::-1], edited[::-1])
    if has_section(readme):
        assert BEGIN.encode() in readme[:same_start] and END.encode() in readme[-same_end:]
    else:
        assert same_start + same_end >= len(readme)
    assert with_section(edited, "new") == edited


def test_the_stored_format():
    readme = b"\xef\xbb\xbf---\r\nlanguage: no # Norwegian\r\n---\r\nText"
    assert with_section(readme, "a\nb") == readme + (
        b"\r\n\r\n<!-- hubscan:begin v1 -->\r\n\r\na\r\nb\r\n\r\n<!-- hubscan:end v1 -->\r\n"
    )


@pytest.mark.parametrize("quote", ["```md\n{}\n```\n", "---\nnote: |\n  {}\n---\n"])
def test_quoted_markers_are_only_text(quote):
    readme = quote.format(f"{BEGIN}\n  example\n  {END}").encode()
    assert with_section(readme, "new").startswith(readme)


def test_an_unclosed_fence_does_not_swallow_the_section():
    page = MarkdownIt().render(with_section(b"Text\n```py\ncode\n", SECTION).decode())
    assert "<h2>Scan</h2>" in page and 'language-py">code' in page


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([BEGIN, "my text"], "begin on line 1"),
        ([END, "my text", BEGIN], "one pair"),
        ([BEGIN, "my text", BEGIN, END], "one pair"),
        ([BEGIN, END, "my text", BEGIN, END], "one pair"),
        ([BEGIN.replace("v1", "v2"), END], "newer hubscan"),
    ],
)
def test_damaged_markers_are_refused(lines, message):
    with pytest.raises(UsageError, match=message):
        with_section("\n".join(lines).encode(), "new")
