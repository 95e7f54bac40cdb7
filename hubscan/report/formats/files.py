"""Reports as files: their suffixes, how to know one, and how to save one."""

import os
import re
import uuid
from pathlib import Path

from hubscan.errors import UsageError

SUFFIXES = {
    ".json": "json",
    ".jsonl": "json",
    ".md": "markdown",
    ".sarif": "sarif",
    ".html": "html",
    ".htm": "html",
}
# How each of hubscan's formats begins.
RESULT = re.compile(
    rb"(PASS|FLAGGED|FAILED|UNDECIDED|INCONCLUSIVE)  |## Backdoor scan of "
    rb"|<!doctype html>.*<title>hubscan"
    rb'|\{.{0,200}("verdict"|/sarif-)|(\xef\xbb\xbf)?row,path,label,score,suspect',
    re.DOTALL,
)
HEAD_BYTES = 4096


def head(file: Path) -> bytes:
    with file.open("rb") as opened:
        return opened.read(HEAD_BYTES)


def is_result(file: Path) -> bool:
    """Whether hubscan wrote `file`, in any of its formats."""
    return file.is_file() and bool(RESULT.match(head(file)))


def write_result(content: bytes, path: Path) -> None:
    """Whole or not at all, and over nothing but an earlier result."""
    file = Path(os.path.realpath(path))
    draft = file.with_name(f".hubscan-{uuid.uuid4().hex}.tmp")
    try:
        if file.exists() and not (file.is_file() and (is_result(file) or not head(file))):
            raise UsageError(f"{path} exists and is no hubscan report. Name another file.")
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            if file.exists():
                draft.chmod(file.stat().st_mode)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"{path} cannot be written ({error.strerror}).") from None
