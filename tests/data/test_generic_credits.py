"""The packaged photographs may only be passed on with their credits."""

import re
from importlib.resources import files

import pyarrow.parquet as pq

FOLDER = files("hubscan.data") / "generic"


def test_each_photograph_has_an_author_and_a_linked_licence():
    page = (FOLDER / "CREDITS.md").read_text(encoding="utf-8")
    credited = dict(re.findall(r"^\| `(.+?)` \| \S.*? \| (\[.+?\]) \|", page, re.MULTILINE))
    images = pq.read_table(FOLDER / "photographs.parquet")["image"].to_pylist()
    assert sorted(image["path"] for image in images) == sorted(credited)
    assert all(
        f"\n{licence}: https://creativecommons.org/" in page for licence in credited.values()
    )
