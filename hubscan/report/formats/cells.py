"""Keeps text from being run or converted by a spreadsheet."""

import re

from hubscan.report.wording import printable

# Where the list separator is a semicolon, one starts a new cell even between quotes.
FORMULA = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[-=+@'\uff0b\uff0d\uff1d\uff20])""")
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:[uercilyhstmbo]|ary)*"
VALUE = re.compile(
    rf"\s*(true|false|#.*|(?=.*\d)([\d\W]|[et]|[ap]m|{MONTH})++)\s*", re.IGNORECASE | re.DOTALL
)


def as_text(cell: str) -> str:
    """An apostrophe goes before whatever a spreadsheet would run, or read as a number or date."""
    cell = FORMULA.sub("'", printable(cell))
    return f"'{cell}" if not cell.startswith("'") and VALUE.fullmatch(cell) else cell
