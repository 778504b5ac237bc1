"""The public surface as plain data: every name, argument, default and command-line flag."""

import argparse
import inspect

import jaxrom
from jaxrom.cli.main import _parser


def resolve(path):
    found = jaxrom
    for part in path.split("."):
        found = getattr(found, part)
    return found


def arguments(function):
    """[name, kind, default] of each argument. Defaults that are objects give their type."""

    def shown(default):
        if default is inspect.Parameter.empty:
            return "required"
        plain = default is None or isinstance(default, bool | int | float | str | tuple)
        return repr(default) if plain else type(default).__name__

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, shown(p.default)] for p in listed if p.name != "self"]


def flags():
    """For each command, each flag's count of values, default, and whether it is required."""
    (verbs,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        verb: {
            flag: [action.nargs, action.default, action.required]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for verb, parser in verbs.choices.items()
    }
