"""The public surface only grows. surface.txt lists what has been promised, one fact a line.

Run this module to add today's new facts to it. Nothing takes a line out.
"""

import importlib
import inspect
import re
from collections import ChainMap
from enum import Enum
from pathlib import Path

import click
import fsspec

import client
import platterfs
from client.cli import SUBCOMMANDS
from client.diskshell import commands as disk_shell
from client.shell.language.declaration import Kind, all_commands

SNAPSHOT = Path(__file__).with_name("surface.txt")
WITH_BLOCK = ("__enter__", "__exit__", "__aenter__", "__aexit__")
PROGRAMS = {
    "platterfs": ("client.shell.cli", "shell"),
    "platterfs-disk": ("diskserver.cli", "command"),
    **{
        f"platterfs-{name}": (f"fsserver.cli.{name}", "command")
        for name in ("server", "mkfs", "fsck", "inspect")
    },
    **{f"platterfs {name}": (module, name) for name, module in SUBCOMMANDS.items()},
}


def function_facts(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = ", ".join(p.name for p in named if p.default is p.empty)
    kind = "async def" if inspect.iscoroutinefunction(function) else "def"
    yield f"{name}: {kind}, requires ({required})"
    for index, parameter in enumerate(named):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"parameter {index}"
        if parameter.default is not parameter.empty:
            default = re.sub(r" at 0x\w+", "", repr(parameter.default))
            yield f"{name}: {place} {parameter.name} = {default}"


def class_facts(name, cls):
    yield f"{name}: class"
    if issubclass(cls, Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif issubclass(cls, tuple):
        yield from (f"{name}: field {index} {field}" for index, field in enumerate(cls._fields))
    else:
        ours = [base for base in cls.__mro__ if base.__module__.startswith("client.")]
        for key, member in ChainMap(*map(vars, ours)).items():
            if inspect.isfunction(member) and (key[0] != "_" or key in WITH_BLOCK):
                yield from function_facts(f"{name}.{key}", member)


def python_facts():
    for module in (client, platterfs, platterfs.aio):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                describe = class_facts if inspect.isclass(value) else function_facts
                yield from describe(f"{module.__name__}.{name}", value)
    cls = fsspec.get_filesystem_class("platterfs")
    yield f"fsspec platterfs: {cls.__name__}"
    yield from function_facts("fsspec platterfs", cls.__init__)
    yield from class_facts("fsspec platterfs", cls)


def program_facts():
    for name, (module, attribute) in PROGRAMS.items():
        parameters = getattr(importlib.import_module(module), attribute).params
        arguments = [p for p in parameters if isinstance(p, click.Argument)]
        options = [p for p in parameters if isinstance(p, click.Option)]
        needed = [p.opts[0] if p in options else "ARGUMENT" for p in parameters if p.required]
        yield f"{name}: requires ({', '.join(needed)})"
        for index, argument in enumerate(arguments):
            yield f"{name}: argument {index}{'...' * (argument.nargs < 0)}"
        for option in options:
            for flag in option.opts + option.secondary_opts:
                yield f"{name} {flag}{'' if option.is_flag else ' VALUE'}{'...' * option.multiple}"
                yield from (f"{name} {flag} {c}" for c in getattr(option.type, "choices", ()))
                if option.envvar:
                    yield f"{name} {flag}: ${option.envvar}"


def shell_facts():
    for name, command in all_commands().items():
        yield f"shell {name}: requires {command.fewest}"
        for flag, value in command.options.items():
            yield f"shell {name} {flag}{' VALUE' if value else ''}"
        for index, operand in enumerate(command.operands):
            what = operand.placeholder if operand.kind is Kind.KEYWORD else operand.kind.name
            yield f"shell {name}: operand {index} {what}{'...' * operand.repeats}"
    for command in disk_shell.COMMANDS.values():
        name, *operands = command.usage.split()
        yield f"disk shell {name}"
        yield from (f"disk shell {name}: operand {i} {word}" for i, word in enumerate(operands))
    yield from (f"disk shell {alias}" for alias in disk_shell._ALIASES)


def facts():
    return {*python_facts(), *program_facts(), *shell_facts()}


def test_nothing_public_is_removed_or_renamed():
    promised = set(SNAPSHOT.read_text().splitlines())
    assert promised and sorted(promised - facts()) == []


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(sorted(facts().union(SNAPSHOT.read_text().splitlines()))) + "\n")
