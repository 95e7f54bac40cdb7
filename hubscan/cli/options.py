"""The options that several commands share. Their names are the keywords of `hubscan.check`."""

from collections.abc import Callable
from typing import Any, TypeVar, get_args

import click

from hubscan.cli import settings
from hubscan.detect.options import Effort, Method, Solver
from hubscan.report.formats.render import FORMATS
from hubscan.report.report import FailOn

Command = TypeVar("Command", bound=Callable[..., Any])


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _choice(name: str, kind: Any, default: str, help: str) -> Callable[[Command], Command]:
    choices = click.Choice(get_args(kind))
    return click.option(name, type=choices, default=default, show_default=True, help=help)


def _remember_token(context: click.Context, _: click.Parameter, token: str | None) -> str | None:
    """So that error messages can be cleared of it."""
    context.meta["hubscan.token"] = token
    return token


data_options = together(
    click.option(
        "--data",
        metavar="DATA",
        help="Clean reference images: a Hub dataset id, a folder, a parquet file or a "
        "save_to_disk folder.  [default: the dataset on the model's card]",
    ),
    click.option("--split", help="The split to sample.  [default: one not trained on]"),
    click.option(
        "--max-images",
        type=click.IntRange(min=1),
        metavar="N",
        default=2000,
        show_default=True,
        help="How many images to sample.",
    ),
    click.option("--image-column", metavar="NAME", help="For data with several image columns."),
    click.option(
        "--label-column",
        metavar="NAME",
        help='For data with several label columns; "none" ignores the labels.',
    ),
)
revision_option = click.option("--revision", help="A branch, tag or commit on the Hub.")
token_option = click.option(
    "--token",
    callback=_remember_token,
    help="A Hub token.  [default: HF_TOKEN, or the stored login]",
)
scan_options = together(
    _choice("--method", Method, "auto", "auto searches for triggers; latent is the paper's alone."),
    _choice("--effort", Effort, "standard", "The budget of the trigger search."),
    click.option(
        "--alpha",
        type=float,
        help="The latent method's threshold on z.  [default: -2; -3.5 above 100 classes]",
    ),
    _choice("--solver", Solver, "active-set", "For the shifts; cvxpy is the slow reference."),
    click.option("--device", default="auto", show_default=True, help="cpu, cuda, cuda:N or mps."),
    click.option("--seed", type=int, default=0, show_default=True, help="Fixes every random draw."),
)
skip_weights_option = click.option(
    "--skip-weights",
    metavar="PATTERN",
    multiple=True,
    help='Leave matching weight files out of the verdict, such as "*.onnx". Repeatable.',
)
format_option = click.option(
    "--format",
    type=click.Choice(FORMATS),
    help="[default: by the suffix of the report's file, or else text]",
)
output_option = click.option("--output", "-o", metavar="FILE", help="Write the report to a file.")
fail_on_option = _choice(
    "--fail-on", FailOn, "inconclusive", "Which verdicts fail; inconclusive includes flagged."
)
config_option = click.option(
    "--config",
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=settings.apply,
    help="Settings and accept list.  [default: hubscan.toml or pyproject.toml here]",
)
