"""The public surface, as a set of strings that may grow and never shrink."""

import dataclasses
import inspect

import zlink
from zlink.cli.main import zlink as group


def python_names():
    for name in zlink.__all__:
        thing = getattr(zlink, name)
        yield name
        if inspect.isfunction(thing):
            for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
                by_place = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                yield f"{name}({parameter.name}{f' at {place}' if by_place else ''})"
        elif not issubclass(thing, BaseException):
            fields = (
                [f.name for f in dataclasses.fields(thing)]
                if dataclasses.is_dataclass(thing)
                else []
            )
            members = {*fields, *vars(thing), *getattr(thing, "__annotations__", ())}
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))


def flags():
    for command in group.list_commands(None):
        for parameter in group.get_command(None, command).params:
            yield from (
                f"zlink {command} {flag}" for flag in parameter.opts if flag.startswith("-")
            )


def json_fields(value, path):
    if isinstance(value, list):
        for item in value:
            yield from json_fields(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from json_fields(item, f"{path}.{key}")


JSON_COMMANDS = {
    "plan": "plan -n 64",
    "compare": "plan -n 8 -t 1 --compare",
    "bounds": "bounds -n 64 --lemma2 delta=4,p=2,epsilon=1/5,k=10,t=4",
    "stress": "stress -n 64 --blocks 1",
    "verify": "verify -n 8 -t 2 --bits 6 --unchecked",
    "explain": "explain -n 64",
}
