"""The `hubscan` command. Each subcommand lives in the module of its name."""

from importlib import import_module
from typing import Any

import click

from hubscan.cli.exits import guarded
from hubscan.cli.result_file import withdraw_unclaimed
from hubscan.version import __version__

COMMANDS = ("demo", "check", "check-data", "trace", "purify", "verify", "audit")


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        own = name.replace("-", "_")
        return getattr(import_module(f"hubscan.cli.{own}"), own) if name in COMMANDS else None

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with guarded():
            return super().make_context(*args, **kwargs)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Also notes the arguments as they were typed, for whatever comes before their checks."""
        name, command, rest = super().resolve_command(ctx, args)
        if command:
            lenient: dict[str, Any] = {"resilient_parsing": True, "ignore_unknown_options": True}
            typed = command.make_context(name, list(rest), **lenient).params
            if not any(p.name == "output" and p.metavar == "FILE" for p in command.params):
                typed.pop("output", None)
            ctx.meta["hubscan.typed"] = typed
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        with guarded():
            try:
                return super().invoke(ctx)
            except click.exceptions.Exit:
                raise
            except BaseException:
                withdraw_unclaimed(ctx, ctx.meta.get("hubscan.typed", {}))
                raise


@click.group("hubscan", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="hubscan %(version)s")
def main() -> None:
    """Finds planted backdoors in timm and transformers image classifiers.

    Exit codes: 0 pass, 1 flagged, 2 error, 3 inconclusive.
    """
