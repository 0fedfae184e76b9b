import os

import pytest

from protocol.security import client_tls, read_secret, server_tls


def test_a_secret_is_made_once_and_is_random(tmp_path):
    first = read_secret(tmp_path / "a", create=True)
    assert first == read_secret(tmp_path / "a", create=True) == read_secret(tmp_path / "a")
    assert len(first) == 64 and first != read_secret(tmp_path / "b", create=True)
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


def test_a_line_end_is_not_part_of_a_secret(tmp_path):
    (tmp_path / "a").write_bytes(b"word\r\n")
    assert read_secret(tmp_path / "a") == b"word"


@pytest.mark.parametrize("content", [b"", b" \n", b"x" * 5000], ids=len)
def test_an_empty_or_huge_secret_is_refused_and_kept(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(OSError, match="a secret is 1 to 4096 bytes"):
        read_secret(tmp_path / "a", create=True)
    assert (tmp_path / "a").read_bytes() == content


@pytest.mark.parametrize("load", [client_tls, lambda path: server_tls(path, None)])
def test_a_file_that_is_no_certificate_is_named(tmp_path, load):
    (tmp_path / "junk").write_text("junk")
    for name, cause in [("junk", "PEM"), ("missing", "No such file")]:
        with pytest.raises(OSError, match=cause) as refusal:
            load(tmp_path / name)
        assert name in str(refusal.value)
