import subprocess

import pytest

from platterfs_shared.display.hexdump import hexdump

SAMPLES = [b"", b"a", b"12345678", b"123456789", bytes(range(256)), bytes(512), bytes(40)]


@pytest.mark.needs("hexdump")
@pytest.mark.parametrize("data", [*SAMPLES, b"x" + bytes(63) + b"y" * 50], ids=len)
def test_the_output_is_that_of_the_hexdump_program(data):
    options = {"input": data, "capture_output": True, "check": True, "env": {"LC_ALL": "C"}}
    assert hexdump(data) == subprocess.run(["hexdump", "-C"], **options).stdout.decode()


def test_offsets_count_from_the_start_given():
    assert hexdump(b"hi\n", 0x200) == f"00000200  68 69 0a{'':42}|hi.|\n00000203\n"
