"""Settings from ``MLCCF_*`` variables and from the TOML file of ``--config``.

The command line comes first, then the variables, then the file.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from mlccf_cli.base.errors import MlccfError

_WRITTEN = {"output", "per-order", "save-ccf", "save-profile", "plot", "posterior", "residuals"}
_READ = {
    "template",
    "template2",
    "template3",
    "second",
    "orbit",
    "lines",
    "mask",
    "tellurics",
    "targets",
    "instrument",
    "observing-log",
}
_OF_A_MEASUREMENT = {"output", "format", "overwrite"}
"""These would point ``info`` and ``template`` at the table of velocities."""
_MEASURING = ("ccf", "todcor", "combine")
_RANKS = {
    ParameterSource.COMMANDLINE: 3,
    ParameterSource.ENVIRONMENT: 2,
    ParameterSource.DEFAULT_MAP: 1,
}


class Command(click.Command):
    """One whose options can be set by variables."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name, parameter in _options(self).items():
            if self.name in _MEASURING or name not in _OF_A_MEASUREMENT:
                parameter.envvar = "MLCCF_" + name.upper().replace("-", "_")
            if name.startswith(("template", "object")) and parameter.multiple:
                parameter.type = _Names()


class _Names(click.types.StringParamType):
    """In a variable, paths are separated as in PATH, since they may hold spaces."""

    envvar_list_splitter = os.pathsep


def settle(given: dict[str, Any], one: str, other: str) -> None:
    """Of two options that exclude each other, drop the one that was set further from the call."""
    context = click.get_current_context()
    first, second = (
        _RANKS.get(context.get_parameter_source(x) or ParameterSource.DEFAULT, 0)
        for x in (one, other)
    )
    if given[one] and given[other] and first != second:
        loser = one if first < second else other
        given[loser] = () if isinstance(given[loser], tuple) else None


def _options(command: click.Command) -> dict[str, click.Option]:
    return {
        max(parameter.opts, key=len).lstrip("-"): parameter
        for parameter in command.params
        if isinstance(parameter, click.Option)
    }


def _load(context: click.Context, parameter: click.Parameter, path: str | None) -> str | None:
    if path is None or context.resilient_parsing:
        return path
    group = context.find_root().command
    assert isinstance(group, click.Group)
    commands = {name: _options(c) for name, c in group.commands.items() if isinstance(c, Command)}
    own, defaults = commands[context.command.name or ""], {}
    try:
        content = _parsed(path)
        sections = {
            key: content.pop(key)
            for key in list(content)
            if isinstance(content[key], dict) and key != "columns"
        }
        _check_names(sections, commands, "section")
        _check_names(content, {name for options in commands.values() for name in options}, "option")
        for name, section in sections.items():
            _check_names(section, commands[_plain(name)], f"option of {name}")
        if context.command.name not in _MEASURING:
            content = {k: v for k, v in content.items() if _plain(k) not in _OF_A_MEASUREMENT}
        mine = [
            section for name, section in sections.items() if _plain(name) == context.command.name
        ]
        for key, value in [item for part in (content, *mine) for item in part.items()]:
            if option_ := own.get(_plain(key)):
                defaults[option_.name or ""] = _value(
                    context, option_, _plain(key), value, Path(path).parent
                )
    except MlccfError as error:
        raise MlccfError(f"{path}: {error}") from error
    context.default_map = defaults
    return path


def _parsed(path: str) -> dict[str, Any]:
    import tomllib

    from mlccf_cli.formats.files.encoding import decode

    try:
        return tomllib.loads(
            decode(Path(path).read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
        )
    except OSError as error:
        raise MlccfError(f"{error.strerror}. Give a TOML file of settings.") from error
    except (ValueError, RecursionError) as error:
        raise MlccfError(
            f'not TOML: {error}. Write lines like template = "star.fits", with text in quotes.'
        ) from error


def _plain(key: str) -> str:
    return key.lower().replace("_", "-").lstrip("-")


def _check_names(given: Mapping[str, Any], known: Mapping[str, Any] | set[str], what: str) -> None:
    from difflib import get_close_matches

    names = [_plain(key) for key in given]
    for key, name in zip(given, names, strict=True):
        if name not in known or name == "config":
            close = get_close_matches(name, sorted(set(known) - {"config"}), 1)
            hint = f"Did you mean {close[0]}?" if close else "Use the long names that --help shows."
            raise MlccfError(f"{key} is no {what}. {hint}")
        if names.count(name) > 1:
            raise MlccfError(f"{key} is set twice. Keep one.")


def _value(
    context: click.Context, option_: click.Option, name: str, value: Any, folder: Path
) -> Any:
    """As it would be typed. It is tried here, so that an error can name the file."""
    if option_.is_flag != isinstance(value, bool):
        wanted = (
            "true or false, without quotes" if option_.is_flag else "what would be typed after it"
        )
        raise MlccfError(f"{name} is {value!r}. Give {wanted}.")
    if option_.is_flag:
        return value
    is_one = not isinstance(value, list) or all(isinstance(x, int | float) for x in value)
    values = [value] if is_one or not option_.multiple else value
    texts = [_text(name, one, folder) for one in values if one != []]
    try:
        for text in texts:
            option_.type(text, option_, context)
    except click.BadParameter as error:
        raise MlccfError(f"{name}: {error.message}") from error
    return texts if option_.multiple else next(iter(texts), None)


def _text(name: str, value: Any, folder: Path) -> str:
    if isinstance(value, dict):
        return ",".join(f"{key}={item}" for key, item in value.items())
    if isinstance(value, list):
        if name not in ("rv-range", "exclude", "orders", "site", "coords"):
            raise MlccfError(f"{name} takes one value, not a list.")
        return {"rv-range": ":", "exclude": ":", "coords": " "}.get(name, ",").join(map(str, value))
    if name not in _READ | _WRITTEN:
        return str(value)
    # A path counts from the file's folder, since cron starts elsewhere.
    beside = folder / os.path.expanduser(str(value))
    return (
        str(beside)
        if (name in _WRITTEN and value != "-") or os.path.lexists(beside)
        else str(value)
    )


option = click.option(
    "--config",
    metavar="FILE",
    is_eager=True,
    callback=_load,
    help="A TOML file of these options. MLCCF_NAME variables set them too.",
)
