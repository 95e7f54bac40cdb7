"""Makes the packaged photographs and their credits, from Debian 12's packages.

    apt-get download $(python -m benchmarks.make_generic packages)
    python -m benchmarks.make_generic build FOLDER_WITH_THE_PACKAGES

A picture is taken only if its package gives it one of `LICENCES`.
"""

import io
import json
import random
import re
import struct
import subprocess
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

import click
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image, ImageOps

SIDE, LEAST_SIDE, QUALITY = 192, 160, 78
COMPRESSED, DIRECTORY = 1, 2  # Flags in a Qt resource archive.
LICENCES = {
    "CC0-1.0": "https://creativecommons.org/publicdomain/zero/1.0/",
    "public-domain": "https://creativecommons.org/publicdomain/mark/1.0/",
    **{
        f"CC-{terms.upper()}-{version}": f"https://creativecommons.org/licenses/{terms}/{version}/"
        for terms in ("by", "by-sa")
        for version in ("1.0", "2.0", "2.5", "3.0", "4.0")
    },
}


@dataclass(frozen=True)
class Credit:
    author: str
    licence: str
    origin: str = ""


@dataclass(frozen=True)
class Source:
    """Patterns are separated by spaces, and match a path below `folder` without its suffix."""

    package: str
    folder: str
    taken: str
    left_out: str = ""
    """Drawings, people, and subjects that would come too often."""
    upstream: str = ""
    """What the package's copyright file calls `folder`."""


SOURCES = (
    Source(
        "gcompris-qt-data",
        "usr/share/gcompris-qt/rcc",
        "*/categorization/* */erase/* */explore_*_animals/* */clickgame/*/sea? "
        "*/explore_monuments/*/france/* */explore_monuments/*/germany/*",
        "*/numbers/* */alphabets/* */windmill1? */windmill[479] */solar[68] */fish2[1-46] "
        "*/hammer[79] */france/eiffelTower */germany/brandenburgGate",
    ),
    Source(
        "endless-sky-data",
        "usr/share/games/endless-sky/images/land",
        "badlands[07] beach[0256] bwerner[147] canyon7 city[468] city1[0178]* desert[02] "
        "dmottl[234] earthrise fields[257] fog[24] forest[15] hills2 industrial* lava[0126] "
        "mfield[02] mountain[137] myrabella[347] nasa[1-8] sea[38] sky[28] snow[236] snow11* "
        "space[01345] station? valley11* water[08]",
        upstream="images/land/",
    ),
    Source(
        "scratch",
        "usr/share/scratch/Media",
        "Backgrounds/*",
        "*room* */spotlight-stage */woods-and-bench */forest */brick-wall1 */school2 */graffiti "
        "*/basketball-court1-b */basketball-court2 */football-field */baseball-field",
        upstream="Media/",
    ),
    Source("plasma-workspace-data", "usr/share/plasma/avatars/photos", "*", "Astronaut"),
    Source("lomiri-wallpapers-16.04", "usr/share/backgrounds", "*", "umang* analog*", "16.04/"),
    Source("lomiri-wallpapers-20.04", "usr/share/backgrounds", "Kleiber*", upstream="20.04/"),
    Source(
        "python3-skimage",
        "usr/lib/python3/dist-packages/skimage/data",
        "brick chelsea coffee grass gravel hubble_deep_field retina rocket",
    ),
)
# scikit-image credits its pictures in the docstrings of skimage.data.
SCIKIT_IMAGE = {
    "brick": Credit("CC0Textures", "CC0-1.0"),
    "chelsea": Credit("Stefan van der Walt", "CC0-1.0"),
    "coffee": Credit("Rachel Michetti", "CC0-1.0"),
    "grass": Credit("linolafett", "CC0-1.0"),
    "gravel": Credit("CC0Textures", "CC0-1.0"),
    "hubble_deep_field": Credit("NASA", "public-domain"),
    "retina": Credit("Mikael Häggström", "CC0-1.0"),
    "rocket": Credit("SpaceX", "public-domain"),
}
# Debian calls these public domain, but the site's own terms forbid passing them on as they are.
DOUBTFUL = "morgue-file.com"
PREFACE = """\
# The packaged photographs

`photographs.parquet` holds {count} photographs that belong to no task. Each was cut to its central
square, resized to {side} px and saved as a JPEG, and that copy is under the original's licence.
`benchmarks/make_generic.py` makes the file and this page from the Debian packages below. Authors
and licences are as the packages state them. The first column is the image's `path` in the file.
"""


@dataclass(frozen=True)
class Photograph:
    package: str
    name: str
    credit: Credit
    jpeg: bytes


def _resources(archive: bytes) -> Iterator[tuple[str, bytes]]:
    """The files in a Qt resource archive of version 2 or 3."""
    tree, contents, names = struct.unpack_from(">3I", archive, 8)

    def below(node: int, folder: str) -> Iterator[tuple[str, bytes]]:
        count, first = struct.unpack_from(">II", archive, tree + 22 * node + 6)
        for child in range(first, first + count):
            name_at, flags, _, at = struct.unpack_from(">IHII", archive, tree + 22 * child)
            (length,) = struct.unpack_from(">H", archive, names + name_at)
            start = names + name_at + 6
            path = folder + archive[start : start + 2 * length].decode("utf-16-be")
            if flags & DIRECTORY:
                yield from below(child, f"{path}/")
            else:
                (size,) = struct.unpack_from(">I", archive, contents + at)
                stored = archive[contents + at + 4 : contents + at + 4 + size]
                yield path, zlib.decompress(stored[4:]) if flags & COMPRESSED else stored

    return below(0, "")


def _files(folder: Path) -> Iterator[tuple[str, bytes]]:
    for file in sorted(folder.rglob("*.*")):
        if file.suffix == ".rcc":
            for path, content in _resources(file.read_bytes()):
                yield path.removeprefix("gcompris/"), content
        elif file.is_file():
            yield file.relative_to(folder).as_posix(), file.read_bytes()


def _matches(stem: str, patterns: str) -> bool:
    return any(fnmatchcase(stem, pattern) for pattern in patterns.split())


def _listed_credit(notice: str, path: str) -> Credit:
    """From a text in the format of Debian's copyright files: the last paragraph for `path`."""
    for paragraph in reversed(notice.split("\n\n")):
        fields = dict(re.findall(r"^(\w+):(.*(?:\n(?!\w+:).*)*)", paragraph, re.MULTILINE))
        if _matches(path, fields.get("Files", "")):
            licence, *remark = fields["License"].strip().split("\n")
            origin = " ".join((*remark, fields.get("Source", ""), fields.get("Comment", "")))
            return Credit(
                " ".join(fields["Copyright"].split()),
                licence.strip().upper().replace(" ", "-").replace("PUBLIC-DOMAIN", "public-domain"),
                " ".join(origin.split()),
            )
    return Credit("", "none")


def _credit(source: Source, root: Path, files: dict[str, bytes], path: PurePosixPath) -> Credit:
    if source.package == "python3-skimage":
        return SCIKIT_IMAGE[path.stem]
    if source.package == "plasma-workspace-data":
        fields = "CopyrightText: (.*)", "License-Identifier: (.*)", r"(https://\S+)"
        notice = files[f"{path}.license"].decode()
        return Credit(*(re.findall(field, notice)[0] for field in fields))
    if source.package == "gcompris-qt-data":
        # Debian's file credits earlier pictures of the same names. The archives' own are current.
        folder = next(folder for folder in path.parents if f"{folder}/README" in files)
        return _listed_credit(files[f"{folder}/README"].decode(), str(path.relative_to(folder)))
    notice = (root / "usr/share/doc" / source.package / "copyright").read_text(encoding="utf-8")
    return _listed_credit(notice, f"{source.upstream}{path}")


def _square(original: bytes) -> bytes | None:
    """The central square as a JPEG. None for a picture that is too small."""
    with Image.open(io.BytesIO(original)) as image:
        if min(image.size) < LEAST_SIDE:
            return None
        image.draft("RGB", (2 * SIDE, 2 * SIDE))
        upright = ImageOps.exif_transpose(image).convert("RGBA")
    opaque = Image.alpha_composite(Image.new("RGBA", upright.size, "white"), upright)
    square = ImageOps.fit(opaque.convert("RGB"), (SIDE, SIDE), Image.Resampling.LANCZOS)
    square.save(encoded := io.BytesIO(), "JPEG", quality=QUALITY, optimize=True)
    return encoded.getvalue()


def photographs_of(source: Source, root: Path) -> Iterator[Photograph]:
    """`root` holds the unpacked package."""
    files = dict(_files(root / source.folder))
    for path, content in sorted(files.items()):
        stem, _, suffix = path.rpartition(".")
        wanted = _matches(stem, source.taken) and not _matches(stem, source.left_out)
        if not wanted or suffix not in ("jpg", "png", "webp"):
            continue
        credit = _credit(source, root, files, PurePosixPath(path))
        if credit.licence not in LICENCES or DOUBTFUL in credit.origin:
            continue
        if jpeg := _square(content):
            name = stem.removeprefix("src/activities/").replace("/resource", "")
            yield Photograph(source.package, f"{name}.jpg", credit, jpeg)


def _credits(photographs: list[Photograph], versions: dict[str, str]) -> str:
    def cell(text: str) -> str:
        return re.sub(r" ?<.*?>", "", text).replace("|", r"\|")

    lines = [PREFACE.format(count=len(photographs), side=SIDE)]
    for package, version in versions.items():
        lines += [f"## {package} {version}\n", "| Photograph | Author | Licence | Origin |"]
        lines.append("| --- | --- | --- | --- |")
        for photograph in (own for own in photographs if own.package == package):
            credit = photograph.credit
            cells = f"`{photograph.name}`", credit.author, f"[{credit.licence}]", credit.origin
            lines.append(f"| {' | '.join(map(cell, cells))} |")
        lines.append("")
    used = sorted({photograph.credit.licence for photograph in photographs})
    return "\n".join([*lines, *(f"[{name}]: {LICENCES[name]}" for name in used), ""])


def write(photographs: list[Photograph], versions: dict[str, str], output: Path) -> None:
    schema = pa.schema(
        {"image": pa.struct({"bytes": pa.binary(), "path": pa.string()})},
        {"huggingface": json.dumps({"info": {"features": {"image": {"_type": "Image"}}}})},
    )
    shuffled = random.Random(0).sample(photographs, len(photographs))
    rows = [{"image": {"bytes": own.jpeg, "path": own.name}} for own in shuffled]
    output.mkdir(parents=True, exist_ok=True)
    table = pa.Table.from_pylist(rows, schema)
    pq.write_table(table, output / "photographs.parquet", row_group_size=100, compression="zstd")
    (output / "CREDITS.md").write_text(_credits(photographs, versions), encoding="utf-8")


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
def packages() -> None:
    """Name the packages to download."""
    click.echo(" ".join(source.package for source in SOURCES))


@main.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=Path, default="hubscan/data/generic", show_default=True)
def build(folder: Path, output: Path) -> None:
    """Write photographs.parquet and CREDITS.md."""
    photographs, versions = [], {}
    for source in SOURCES:
        (package,) = folder.glob(f"{source.package}_*.deb")
        version = subprocess.check_output(["dpkg-deb", "--field", package, "Version"], text=True)
        versions[source.package] = version.strip()
        with tempfile.TemporaryDirectory() as root:
            subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
            photographs += photographs_of(source, Path(root))
    write(photographs, versions, output)
    click.echo(f"{output}: {len(photographs)} photographs")


if __name__ == "__main__":
    main()
