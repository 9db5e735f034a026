"""The public surface as plain data, so that a release's can be stored and compared with today's."""

import argparse
import inspect
from dataclasses import fields
from pkgutil import resolve_name

from dctm_torch.cli.parser import build_parser


def describe_name(name):
    """A callable's parameters, each as [name, kind, default], or None for a plain attribute."""
    path, _, last = name.rpartition(".")
    owner = resolve_name(path)
    if last in getattr(owner, "__dataclass_fields__", ()):
        return None
    value = getattr(owner, last)
    if not callable(value):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def describe_settings():
    return {field.name: str(field.type) for field in fields(resolve_name("dctm_torch.Config"))}


def describe_commands():
    """Each command's arguments, by flag or by position."""
    [commands] = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    described = {}
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        named = {f"argument {k}": action for k, action in enumerate(positional)}
        named |= {flag: action for action in parser._actions for flag in action.option_strings}
        for name, action in named.items():
            described[f"{command} {name}"] = {
                "values": action.nargs,
                "required": action.required,
                "choices": action.choices and list(action.choices),
            }
    return described
