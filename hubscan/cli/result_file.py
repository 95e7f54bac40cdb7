"""The file that `--output` names: never an input, never half written, never an earlier run's."""

import hashlib
import os
import re
import secrets
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from hubscan.errors import UsageError
from hubscan.report.formats.files import is_result

STANDARD_OUTPUT = (None, "-", "/dev/stdout")
# These lead to whatever the shell has opened, such as a log that must not be replaced.
DESCRIPTORS = re.compile(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+")
CLAIMED = "hubscan.result"


class ResultFile:
    """Make it before the long work. It knows the running command's inputs by their options.

    An earlier result in its place is removed at once, so that no error or kill can leave it for a
    gate to read. `apart` keeps the file out of the data's folder.
    """

    def __init__(self, name: str, *, apart: bool = False) -> None:
        context = click.get_current_context()
        context.meta[CLAIMED] = True
        self.path, self._mode = Path(os.path.expanduser(name)), None
        with self._writing():
            if self.path.is_dir():
                raise UsageError(f"--output {name} is a folder. Name a file.")
            if _is_stream(self.path):
                return
            if self.path.exists():
                self._mode = stat.S_IMODE(self.path.stat().st_mode)
            _clear(
                self.path, context.params | {"config": context.meta.get("hubscan.config")}, apart
            )
            self.path.resolve().parent.mkdir(parents=True, exist_ok=True)
            with self._draft() as draft:
                for killed in draft.parent.glob(f"{self._draft_prefix}*.tmp"):
                    killed.unlink(missing_ok=True)
                draft.touch()

    def write(self, content: bytes) -> None:
        """A link keeps pointing at the new file, and a device or pipe is written to as it is."""
        with self._writing():
            if _is_stream(self.path):
                with self.path.open("ab") as stream:
                    stream.write(content)
                return
            with self._draft() as draft:
                draft.write_bytes(content)
                if self._mode is not None:
                    draft.chmod(self._mode)
                draft.replace(self.path.resolve())

    @property
    def _draft_prefix(self) -> str:
        """By this a later run knows the drafts of the same file."""
        return f".hubscan-{hashlib.sha256(os.fsencode(self.path.resolve().name)).hexdigest()[:8]}"

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        draft = self.path.resolve().with_name(f"{self._draft_prefix}{secrets.token_hex(6)}.tmp")
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UsageError(
                f"{self.path} cannot be written ({error.strerror}). Choose another --output."
            ) from None


def withdraw_unclaimed(context: click.Context, typed: Mapping[str, Any]) -> None:
    """For a command that failed on its options or settings, before it had a `ResultFile`."""
    if CLAIMED not in context.meta and typed.get("output") not in STANDARD_OUTPUT:
        with suppress(UsageError, OSError):
            if not _is_stream(file := Path(os.path.expanduser(typed["output"]))):
                _clear(file, typed, apart=False)


def _clear(file: Path, arguments: Mapping[str, Any], apart: bool) -> None:
    from hubscan.api.inputs import Inputs

    Inputs.of(arguments).check_file(file, apart=apart)
    if is_result(file):
        file.resolve().unlink()


def _is_stream(file: Path) -> bool:
    return bool(DESCRIPTORS.fullmatch(str(file))) or (file.exists() and not file.is_file())
