"""Writes the options in docs/cli.md from the commands themselves. `make docs` runs it."""

import re

import click

from hubscan.cli.main import main
from tests.docs.pages import ROOT

PAGE = ROOT / "docs/cli.md"
GENERATED = re.compile(r"(?<=<!-- begin: written by `make docs` -->\n).*?(?=<!-- end -->)", re.S)
DEFAULT = re.compile(r"\s*\[default: (.*)\]$")
HEADER = "| Option | Default | Meaning |\n| --- | --- | --- |"


def commands():
    """`check` comes first, since the others are described by how they differ from it."""
    context = click.Context(main)
    names = sorted(main.list_commands(context), key=lambda name: name != "check")
    return {name: main.get_command(context, name) for name in names}


def regenerated():
    shared = _rows(commands()["check"])
    sections = (_section(name, command, shared) for name, command in commands().items())
    page, count = GENERATED.subn(lambda _: f"\n{''.join(sections)}", PAGE.read_text("utf-8"))
    assert count == 1, f"{PAGE} has lost its markers"
    return page


def _section(name, command, shared):
    rows = _rows(command)
    same = [] if name == "check" else [flag for flag in rows if rows[flag] == shared.get(flag)]
    own = [row for flag, row in rows.items() if flag not in same]
    arguments = [
        p.metavar or p.name.upper() for p in command.params if isinstance(p, click.Argument)
    ]
    lacking = [flag for flag in shared if flag not in same]
    text = command.short_help
    if len(same) > len(lacking):
        but = f", but for {_listed(absent)}" if (absent := set(lacking) - set(rows)) else ""
        text += f" It takes the options of `check`{but}."
    elif same:
        text += f" It takes {_listed(same)} as `check` does."
    table = "\n".join([HEADER, *own, "", ""]) if own else ""
    return f"### {' '.join(['hubscan', name, *arguments])}\n\n{text}\n\n{table}"


def _rows(command):
    context = click.Context(command)
    options = (p for p in command.params if isinstance(p, click.Option) and not p.hidden)
    return {option.opts[0]: _row(option, context) for option in options}


def _row(option, context):
    meaning, default = option.help or "", ""
    if stated := DEFAULT.search(meaning):
        meaning, default = meaning[: stated.start()], stated[1]
    elif option.required:
        default = "required"
    elif option.show_default:
        default = f"`{option.default}`"
    value = "" if option.is_flag else " " + option.make_metavar(context).strip("[]")
    first, *others = *option.opts, *option.secondary_opts
    flags = ", ".join(f"`{flag}`" for flag in (first + value, *others))
    cells = (cell.replace("|", "\\|") for cell in (flags, default, meaning.removesuffix(".")))
    return f"| {' | '.join(cells)} |".replace("|  |", "| |")


def _listed(flags):
    *first, last = (f"`{flag}`" for flag in sorted(flags))
    return f"{', '.join(first)} and {last}" if first else last


if __name__ == "__main__":
    PAGE.write_text(regenerated(), "utf-8")
