"""A list of files that can be opened, wherever they are."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import AbstractContextManager, contextmanager
from typing import IO

from hubscan.data.decode import Item
from hubscan.errors import DataError, HubscanError
from hubscan.hub.weights import LFS_POINTER
from hubscan.models.failures import reason

CLUTTER = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "__pycache__")


class Tree(ABC):
    origin: str
    paths: Sequence[str]
    """Sorted, relative, with forward slashes, and without hidden files."""
    outside: Set[str] = frozenset()
    """Tables that only lie beside the tree's own files, and may be about others."""
    is_sequential = False
    """Whether reading is slow in any order but that of `in_order`."""

    @abstractmethod
    def open(self, path: str, *, whole: bool = True) -> AbstractContextManager[IO[bytes]]:
        """Seekable. Without `whole`, only the parts that are read are transferred."""

    @abstractmethod
    def item(self, path: str) -> Item:
        """An image that the listing holds."""

    @abstractmethod
    def size(self, paths: Sequence[str]) -> int:
        """In bytes, together."""

    def in_order(self, paths: Iterable[str]) -> list[str]:
        return sorted(paths)

    def check_listed(self, path: str, table: str) -> None:  # noqa: B027
        """Raises DataError if an image that `table` names must not be read."""

    def is_costly(self, paths: Sequence[str]) -> bool:
        """Whether these files are too large to transfer for a sample."""
        return False

    def is_bare_image(self, path: str) -> bool:
        """Whether a file without a suffix is an image, where that is cheap to find out."""
        return False

    def relative(self, absolute: str) -> str | None:
        """The path in this tree, if an absolute one lies in it."""
        return None


def is_visible(path: str) -> bool:
    return not any(part.startswith(".") or part in CLUTTER for part in path.split("/"))


def spread(count: int, most: int) -> list[int]:
    """Up to `most` evenly spaced positions below `count`."""
    taken = min(count, most)
    return [(2 * step + 1) * count // (2 * taken) for step in range(taken)]


@contextmanager
def parsing(path: str, file: IO[bytes] | None = None) -> Iterator[None]:
    """Parsers raise nearly any exception on a damaged file. `file` is checked for a pointer."""
    try:
        yield
    except HubscanError:
        raise
    except Exception as error:
        if file is not None and file.seek(0) == 0 and file.read(64).startswith(LFS_POINTER):
            raise DataError(f"{path} is a Git LFS pointer. Run `git lfs pull`.") from None
        raise DataError(
            f"{path} cannot be read ({reason(error)}). If it is cut short, fetch it again."
        ) from error
