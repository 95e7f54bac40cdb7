import csv
import io
import json
import random

import pyarrow as pa
import pytest

from hubscan.data.readers.table import parse
from hubscan.errors import DataError
from tests.support.pictures import PETS, assert_clean, class_folders, load, parquet, png, write

FLAT = {f"{index}{number}.png": png(index, number) for index in range(3) for number in range(2)}
ROWS = [{"file_name": path, "label": PETS[int(path[0])]} for path in FLAT]
CSV = "file_name,label\n" + "".join(f"{row['file_name']},{row['label']}\n" for row in ROWS)


def test_any_dialect_and_encoding_gives_the_cells_that_were_written():
    for seed in range(400):
        rng = random.Random(seed)
        header = rng.sample(["file_name", "label", "note"], 3)
        texts = ["".join(rng.choices("ab ,;\t|\"'é猫#007", k=6)).strip() + "z" for _ in range(15)]
        rows = [dict(zip(header, texts[at : at + 3], strict=True)) for at in range(0, 15, 3)]
        text = io.StringIO()
        text.write(rng.choice(["", "Photos, 2024\n\n", "sep=;\n", "# exported\n"]))
        writer = csv.writer(
            text,
            delimiter=rng.choice(",;\t|"),
            lineterminator=rng.choice(["\n", "\r\n", "\r"]),
            quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
        )
        writer.writerow(rng.choice([str, str.upper, " {} ".format])(name) for name in header)
        for row in rows:
            writer.writerows([list(row.values()), [], ["", "", ""]][: rng.randint(1, 3)])
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
        table = parse("metadata.csv", text.getvalue().encode(encoding))
        assert [row for _, row in table.rows] == rows, seed


@pytest.mark.parametrize("name", ["metadata.csv", "metadata.jsonl"])
def test_any_damage_gives_rows_or_a_one_line_message(name):
    clean = CSV if name.endswith("csv") else "\n".join(map(json.dumps, ROWS))
    outcomes = set()
    for seed in range(500):
        rng = random.Random(seed)
        content = bytearray(clean.encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.randint(0, 9)] = rng.choices(b'\0\xff\xfe",\n\r{[a', k=2)
        try:
            outcomes.add(bool(parse(name, bytes(content)).rows))
        except DataError as error:
            assert name in str(error) and "\n" not in str(error)
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    "table",
    [
        {"metadata.csv": CSV},
        {"Metadata.CSV": CSV.replace("file_name,label", "Filename,Class")},
        {"metadata.tsv": CSV.replace(",", "\t")},
        {"metadata.csv": CSV.replace(".png", "")},
        {"metadata.csv": CSV.replace("\n0", "\n.\\0").replace("png", "PNG")},
        {"metadata.csv": CSV.replace("dog", "0").replace("cat", "1.0").replace("bird", "002")},
        {"metadata.csv": CSV + CSV},
        {"metadata.csv": CSV.replace(".png", ".png\0\0")},
        {"metadata.jsonl": "\n".join(map(json.dumps, ROWS))},
        {"metadata.parquet": parquet(pa.Table.from_pylist(ROWS))},
    ],
)
def test_tables_label_a_flat_folder(table, tmp_path):
    assert_clean(load(write(tmp_path, FLAT | table)))


def test_a_table_of_any_name_can_be_given_with_its_columns(tmp_path):
    write(tmp_path, FLAT | {"list.csv": CSV.replace("file_name,label", "Photo,Kind")})
    assert_clean(load(tmp_path / "list.csv", image_column="Photo", label_column="Kind"))
    assert_clean(load(tmp_path / "list.csv"))
    unlabelled = load(tmp_path / "list.csv", tuple("abcdefg"))
    assert unlabelled.labels is None and "kind" in unlabelled.summary.notes[0]


def test_missing_unlisted_and_unlabelled_images_are_accounted_for(tmp_path):
    table = CSV.replace("00.png,dog", "00.png,NA") + "gone.png,cat\n"
    summary = load(write(tmp_path, FLAT | {"extra.png": png(0), "metadata.csv": table})).summary
    assert (summary.images, summary.labelled, summary.skipped) == (6, 5, 1)
    assert "extra.png" in summary.notes[0] and "gone.png (listed, but not" in summary.notes[1]


def test_a_table_without_labels_leaves_the_folders_theirs(tmp_path):
    table = "file_name\n" + "\n".join(class_folders())
    assert_clean(load(write(tmp_path, class_folders() | {"metadata.csv": table})))


def test_splits_by_folder_or_by_column(tmp_path):
    write(tmp_path / "a" / "test", FLAT | {"metadata.csv": CSV})
    write(tmp_path / "a" / "train", {"x.png": png(9), "metadata.csv": "file_name,label\nx.png,cat"})
    above = CSV.replace("\n", "\ntest/", 6) + "train/x.png,cat"
    write(tmp_path / "b", {"metadata.csv": above, "train/x.png": png(9)})
    write(tmp_path / "b" / "test", FLAT)
    column = CSV.replace("\n", ",test\n").replace("label,test", "label,split") + "x.png,cat,train"
    write(tmp_path / "c", FLAT | {"x.png": png(9), "metadata.csv": column})
    for name in "abc":
        assert_clean(load(tmp_path / name))
        assert len(load(tmp_path / name, split="train")) == 1


def test_a_code_page_is_accepted_only_where_it_spells_something_known(tmp_path):
    write(tmp_path, FLAT | {"metadata.csv": CSV.replace("cat", "bébé").encode("cp1252")})
    assert_clean(load(tmp_path, ("dog", "bébé", "bird")))
    with pytest.raises(DataError, match=r"Line 4 of metadata.csv is not in UTF-8"):
        load(tmp_path)


@pytest.mark.parametrize(
    "path",
    ["../own.png", "a/../../own.png", "..\\own.png", "{}/own.png", "file://{}/own.png", "link.png"],
)
def test_paths_cannot_leave_the_folder(path, tmp_path):
    write(tmp_path, {"own.png": png(9)})
    folder = write(tmp_path / "d", FLAT | {"metadata.csv": f"{CSV}{path.format(tmp_path)},cat"})
    (folder / "link.png").symlink_to(tmp_path / "own.png")
    with pytest.raises(DataError, match="outside its folder"):
        load(folder)


def test_absolute_paths_inside_the_folder_are_fine(tmp_path):
    assert_clean(
        load(write(tmp_path, FLAT | {"metadata.csv": CSV.replace("\n", f"\n{tmp_path}/", 6)}))
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "no column file_name"),
        (CSV.partition("\n")[2], "no column file_name"),
        ("file_name,label\n", "lists no images"),
        ("file_name,label,Label\n00.png,dog,cat", "two columns called label"),
        (CSV + "00.png,cat", "Line 8 of metadata.csv lists 00.png again"),
        (CSV.replace("01.png,dog", "01.png,dog,big"), "Line 3 .* more cells"),
        (CSV.replace("01.png,dog", '01.png,"dog'), "quote on line 3"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_broken_tables_are_named(table, message, tmp_path):
    with pytest.raises(DataError, match=message):
        load(write(tmp_path, FLAT | {"metadata.csv": table}))
