"""The Hub client, and its failures as one-line errors that hold no token."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeGuard, TypeVar

from huggingface_hub import HfApi, errors, get_token

from hubscan.errors import HubError, HubscanError, UsageError
from hubscan.hub.compat import DROPPED, HTTP_ERROR, NO_ANSWER
from hubscan.version import __version__

T = TypeVar("T")

TIMEOUT_SECONDS = 30
RETRY_WAITS = (0.5, 2.0)
LONGEST_WAIT = 300  # the window of the Hub's rate limit
SILENT_WAIT = 5
SERVER_ERRORS = (500, 502, 503, 504)
PASSING = (429, *SERVER_ERRORS)
LOG_IN = "Run `hf auth login` or set HF_TOKEN."


class Unreachable(HubError):
    """The Hub gave no answer, so a request may or may not have been carried out."""


class Unavailable(HubError):
    """A definite no, which asking again would not change. Any other HubError may pass."""


class Moved(HubError):
    """A revision is no longer at the commit that the work was based on."""


def connect(token: str | None) -> HfApi:
    """Without `token`, the client uses HF_TOKEN or the stored login."""
    token = (token or "").strip() or None
    # The HTTP library would quote a malformed token in its error.
    if not re.fullmatch(r"[!-~]*", token or get_token() or ""):
        raise UsageError("The Hub token holds spaces or other stray characters. Copy it again.")
    return HfApi(token=token, library_name="hubscan", library_version=__version__)


def patiently(request: Callable[[], T], statuses: tuple[int, ...] = PASSING) -> T:
    """Repeats a read that was dropped or refused for now, where the client itself does not."""
    for wait in RETRY_WAITS:
        try:
            return request()
        except (OSError, ValueError, HTTP_ERROR) as error:
            if _is_answer(cause := _root(error)):
                wait = _wait_asked(cause.response) or wait
                if cause.response.status_code not in statuses or wait > LONGEST_WAIT:
                    raise
            elif not isinstance(cause, DROPPED):
                raise
        if wait > SILENT_WAIT:
            logging.getLogger("hubscan").warning("Waiting %.0f seconds, as the Hub asks.", wait)
        time.sleep(wait)
    return request()


@contextmanager
def explained(api: HfApi, subject: str, revision: str | None = None) -> Iterator[None]:
    """Turns whatever the client raises about `subject` into a HubError."""
    try:
        yield
    except HubscanError:
        raise
    except (OSError, ValueError, RuntimeError, HTTP_ERROR, errors.XetDownloadError) as error:
        token = api.token if isinstance(api.token, str) else get_token()
        kind, message = _explain(_root(error), subject, revision or "main", bool(token))
        message = " ".join((message.replace(token, "***") if token else message).split())
        raise kind(message) from None


def _root(error: BaseException) -> BaseException:
    """The client wraps the telling error in a general one."""
    telling = (*NO_ANSWER, errors.OfflineModeIsEnabled)
    cause: BaseException | None = error
    while cause is not None and not (_is_answer(cause) or isinstance(cause, telling)):
        cause = cause.__cause__
    return cause or error


def _is_answer(error: BaseException) -> TypeGuard[errors.HfHubHTTPError]:
    """Some of the client's retries end in the HTTP library's own error."""
    return isinstance(error, HTTP_ERROR) and getattr(error, "response", None) is not None


def _explain(
    error: BaseException, subject: str, revision: str, logged_in: bool
) -> tuple[type[HubError], str]:
    if isinstance(error, errors.OfflineModeIsEnabled):
        return Unavailable, f"HF_HUB_OFFLINE is set, but {subject} needs the Hub. Unset it."
    if isinstance(error, NO_ANSWER):
        return Unreachable, (
            f"The Hub could not be reached for {subject} ({type(error).__name__}). "
            "Check the connection, the proxy and HF_ENDPOINT, then try again."
        )
    if not _is_answer(error):
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        return HubError, f"The transfer of {subject} failed ({cause}). Put that right, or retry."
    if error.response.status_code == 412:
        return Moved, f"{subject} changed during the upload (412), so nothing was written. Rerun."
    status = error.response.status_code
    absent = status == 404 or isinstance(error, errors.RepositoryNotFoundError)  # also if gated
    absent |= status == 403 and "/api/datasets/" in str(error.response.url)  # as for a narrow token
    kind = Unavailable if absent else Unreachable if status >= 500 else HubError
    return kind, _refusal(error, subject, revision, logged_in)


def _refusal(error: errors.HfHubHTTPError, subject: str, revision: str, logged_in: bool) -> str:
    status = error.response.status_code
    message = getattr(error, "server_message", None)
    said = f"{status}: {message[:300]}" if message else str(status)
    if isinstance(error, errors.GatedRepoError):
        remedy = "" if logged_in else " " + LOG_IN
        return f"{subject} is gated ({status}). Request access on its Hub page.{remedy}"
    if isinstance(error, errors.RevisionNotFoundError):
        return f"{subject} has no revision {revision!r} ({status}). Name a branch, tag or commit."
    if isinstance(error, errors.RepositoryNotFoundError) or status == 404:
        remedy = (
            "and that the token may read it."
            if logged_in
            else f"and whether it needs a token. {LOG_IN}"
        )
        return f"{subject} was not found, or is private ({status}). Check the name, {remedy}"
    if status == 401:
        cause = "rejected the token" if logged_in else "needs a token"
        return f"The Hub {cause} for {subject} (401). {LOG_IN}"
    if status == 403 and "create_pr" in said:
        return f"The token may not write to {subject} (403). Use --push without --branch."
    if status == 403:
        return f"The Hub forbids this for {subject} ({said}). Use a token with the permission."
    if status == 429:
        wait = _wait_asked(error.response)
        when = f"in {wait:.0f} seconds" if wait else "in a few minutes"
        remedy = "" if logged_in else f" A token has a higher limit. {LOG_IN}"
        return f"The Hub's rate limit was reached for {subject} (429). Try again {when}.{remedy}"
    if str(error.response.url).endswith("/validate-yaml") and status == 400:
        return f"The Hub rejects the metadata in the README.md of {subject} ({said}). Correct it."
    remedy = "Try again later." if status >= 500 else "Put that right and try again."
    return f"The Hub turned down a request for {subject} ({said}). {remedy}"


def _wait_asked(response: Any) -> float | None:
    """`RateLimit` comes with any answer. Its `t` is a wait only once no request remains."""
    limit = response.headers.get("RateLimit", "") if response.status_code == 429 else ""
    found = re.search(r"\br=0\s*;\s*t=(\d+)", limit) or re.fullmatch(
        r"(\d+)", response.headers.get("Retry-After", "")
    )
    return float(found[1]) if found else None
