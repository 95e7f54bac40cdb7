"""The options that several commands share. Their names are the keywords of `hubscan.check`."""

from collections.abc import Callable
from typing import Any, TypeVar, get_args

import click

from hubscan.api.settings_file import KEYS
from hubscan.cli import settings
from hubscan.report.formats.render import FORMATS
from hubscan.report.records import Settings
from hubscan.report.report import FailOn

Command = TypeVar("Command", bound=Callable[..., Any])


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def setting(name: str, help: str, **more: Any) -> Callable[[Command], Command]:
    """The option for a field of `Settings`, which gives it its type and its default."""
    first, *_ = kinds = KEYS[name]
    kind = click.Choice(kinds) if isinstance(first, str) else first
    default = getattr(Settings, name.replace("-", "_"))
    derived = {"type": kind, "default": default, "show_default": default is not None}
    return click.option(f"--{name}", help=help, **derived | more)


def _remember_token(context: click.Context, _: click.Parameter, token: str | None) -> str | None:
    """So that error messages can be cleared of it."""
    context.meta["hubscan.token"] = token
    return token


column_options = together(
    setting("image-column", "For data with several image columns.", metavar="NAME"),
    setting(
        "label-column",
        'Where the labels are: a column, "folders" or "filenames"; "none" ignores them.',
        metavar="NAME",
    ),
)
data_options = together(
    setting(
        "data",
        "Reference images: a Hub dataset id, a folder, a parquet file or an archive.  "
        "[default: the dataset on the model's card]",
        metavar="DATA",
    ),
    setting(
        "train-data",
        "The images that the model was trained on, in any form of --data.  "
        "[default: the training split of --data]",
        metavar="DATA",
    ),
    setting("split", "The split to sample.  [default: one not trained on]"),
    setting("max-images", "How many images to sample.", type=click.IntRange(min=1), metavar="N"),
    column_options,
)
revision_option = click.option("--revision", help="A branch, tag or commit on the Hub.")
token_option = click.option(
    "--token",
    metavar="TOKEN",
    callback=_remember_token,
    help="A Hub token.  [default: HF_TOKEN, or the stored login]",
)
base_option = together(
    setting(
        "base",
        'The pretrained model that was fine-tuned: a Hub id, a URL, a folder, or "none".  '
        "[default: the one on the card or in the config]",
        metavar="MODEL",
    ),
    click.option(
        "--trust-publisher",
        "trusted_publishers",
        metavar="NAME",
        multiple=True,
        help="A Hub account whose models may serve as the base when a card or config names them. "
        "Repeatable.",
    ),
)
run_options = together(
    setting("device", "cpu, cuda, cuda:N or mps.", default="auto"),
    setting("seed", "Fixes every random draw."),
)
scan_options = together(
    base_option,
    setting("method", "auto searches for triggers; latent is the paper's alone."),
    setting("effort", "The budget of the trigger search."),
    setting("alpha", "The latent method's threshold on z.  [default: -2; -3.5 above 100 classes]"),
    setting("solver", "For the shifts; cvxpy is the slow reference."),
    run_options,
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
    help="The report's format.  [default: by the suffix of the report's file, or else text]",
)
output_option = click.option("--output", "-o", metavar="FILE", help="Write the report to a file.")
fail_on_option = click.option(
    "--fail-on",
    type=click.Choice(get_args(FailOn)),
    default="inconclusive",
    show_default=True,
    help="Which verdicts fail; inconclusive includes flagged.",
)
config_option = click.option(
    "--config",
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=settings.apply,
    help="Settings and accept list.  [default: hubscan.toml or pyproject.toml here]",
)
