"""The shell tells of the subcommands, which are run before it is even imported."""

import re
import subprocess

from client.cli import SUBCOMMANDS
from tests.stack import program


def test_help_lists_exactly_the_subcommands_that_there_are():
    text = subprocess.check_output([program("platterfs"), "--help"], text=True)
    assert re.findall(r"^ +platterfs (\w+)  +\w", text, re.MULTILINE) == list(SUBCOMMANDS)
