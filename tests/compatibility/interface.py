"""Lists the public interface, one promise a line. Run it to make a release's interface.txt."""

import dataclasses
import inspect
from pathlib import Path

import click
import yaml

import hubscan
from hubscan.api import settings_file as settings
from hubscan.cli.main import main

ACTION = Path(hubscan.__file__).parents[1] / "integrations/github-action/action.yml"


def interface():
    return sorted({*_python(), *_commands(), *_settings(), *_action()})


def _python():
    for name in hubscan.__all__:
        yield f"python {name}"
        value = getattr(hubscan, name)
        if isinstance(value, type) and issubclass(value, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in value.__mro__[1:])
        elif callable(value) and value is not hubscan.Report:
            yield from _arguments(name, value)
    audit, purified = (
        inspect.signature(verb).return_annotation for verb in (hubscan.audit, hubscan.purify)
    )
    (entry, _) = audit.__annotations__["entries"].__args__
    for kind in (hubscan.Report, purified, audit, entry):
        for name in {*dir(kind), *(field.name for field in dataclasses.fields(kind))}:
            if not name.startswith("_"):
                yield f"python {kind.__name__}.{name}"
                if inspect.isfunction(method := getattr(kind, name, None)):
                    yield from _arguments(f"{kind.__name__}.{name}", method)


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield from {f"python {name}({parameter.name}{end})" for end in (default, "")}
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({parameter.name}) at place {place}"


def _commands():
    context = click.Context(main)
    for name in main.list_commands(context):
        command = main.get_command(context, name)
        yield f"command {name}"
        for parameter in command.params:
            flags = [*parameter.opts, *parameter.secondary_opts]
            yield from (f"command {name} {flag}" for flag in flags)
            if isinstance(parameter.type, click.Choice):
                yield from (f"command {name} {flags[0]} {c}" for c in parameter.type.choices)
            if isinstance(parameter.default, str | int | float):
                yield f"command {name} {flags[0]} defaults to {parameter.default}"


def _settings():
    for key, kinds in (settings.KEYS | settings.ACCEPT_KEYS).items():
        yield from (f"setting {key} {getattr(kind, '__name__', kind)}" for kind in kinds)


def _action():
    action = yaml.safe_load(ACTION.read_text())
    for part in ("inputs", "outputs"):
        yield from (f"action {part} {name}" for name in action[part])


if __name__ == "__main__":
    print("\n".join(interface()))
