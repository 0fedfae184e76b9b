import os
import random
import stat

from tests.client.shell.test_commands import check


def snapshot(root):
    """All that a recursive copy promises to keep."""
    found, first_names = {}, {}
    for path in sorted([root, *root.rglob("*")]):
        status, name = path.lstat(), path.relative_to(root)
        content = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        first_name = first_names.setdefault(status.st_ino, name)
        found[name] = (status.st_mode, status.st_mtime_ns, content, first_name)
    return found


def build_tree(root):
    (root / "locked" / "empty").mkdir(parents=True)
    (root / "locked" / "large").write_bytes(random.Random(3).randbytes((2 << 20) + 1))
    (root / os.fsdecode(b"odd \xff\n*")).write_bytes(b"\0\1")
    for number in range(1100):
        (root / "locked" / f"{number}").write_text(f"{number}")
    (root / "tool").touch(0o700)
    (root / "z-hard").hardlink_to(root / "locked" / "large")
    (root / "dangling").symlink_to("../nowhere")
    (root / "shortcut").symlink_to("locked")
    os.mkfifo(root / "pipe")
    (root / "locked" / "large").chmod(0o444)
    for number, path in enumerate(root.rglob("*")):
        os.utime(path, ns=(0, 10**18 + number), follow_symlinks=False)
    (root / "locked").chmod(0o555)


def test_a_tree_keeps_everything_through_put_cp_and_get(served, tmp_path):
    build_tree(tmp_path / "tree")
    script = "login 7\nput -r tree\ncp -r tree copy\nget -r copy back\nmkdir d\ncp -r tree/. d\n"
    assert served.shell(script + "get -r d flat", cwd=tmp_path).stdout == "Yes\n" * 7
    assert snapshot(tmp_path / "back") == snapshot(tmp_path / "tree")
    assert snapshot(tmp_path / "flat").keys() == snapshot(tmp_path / "tree").keys()
    assert served.answers("rm -r 7\nls") == ["Yes"]


def test_copying_again_merges_and_replaces(served, tmp_path):
    tree = tmp_path / "tree"
    tree.mkdir()
    (tree / "a").write_text("old")
    (tree / "b").symlink_to("a")
    (tmp_path / "out").mkdir()
    assert served.shell("put -r tree\nget -r tree out", cwd=tmp_path).returncode == 0
    (tree / "a").chmod(0o600)
    (tree / "b").unlink()
    (tree / "b").write_text("now a file")
    (tree / "c").hardlink_to(tree / "a")
    assert served.shell("put -r tree\nget -r tree out", cwd=tmp_path).returncode == 0
    assert list(snapshot(tmp_path / "out" / "tree").items())[1:] == list(snapshot(tree).items())[1:]


def test_get_never_follows_a_stored_link_out_of_its_target(served, tmp_path):
    outside, target = tmp_path / "outside", tmp_path / "target"
    outside.mkdir()
    target.mkdir()
    (outside / "victim").write_text("safe")
    check(
        served,
        f"""
        mkdir t => Yes
        ln -s {outside} t/dir => Yes
        ln -s {outside}/victim t/file => Yes
        ln -s {outside}/victim t/single => Yes
        get -r t {target} => Yes
        rm t/* => Yes
        mkdir t/dir => Yes
        touch t/dir/victim t/file single => Yes
        get -r t {target} => No: t/dir
        get single {target}/t => Yes
        get -r t/dir/.. {target} => Yes
        """,
    )
    assert [(path.name, path.read_text()) for path in outside.iterdir()] == [("victim", "safe")]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["outside", "target"]
    assert not (target / "t" / "file").is_symlink()


def test_another_users_setuid_bit_is_not_copied_out(served, tmp_path):
    served.shell("login 7\nmk tool\nchmod 4755 tool\nlogin 1\nget -r 7 out", cwd=tmp_path)
    assert stat.S_IMODE((tmp_path / "out" / "tool").stat().st_mode) == 0o755


def test_single_files_go_in_and_out_byte_for_byte(served, tmp_path):
    data = random.Random(4).randbytes((5 << 20) + 3)
    (tmp_path / "large.bin").write_bytes(data)
    (tmp_path / "small.bin").write_bytes(data[:99])
    script = b"mkdir d e\nput small.bin d\nput *.bin e\ncp e/large.bin c\nget c\nget d/s* -"
    assert served.shell(script, cwd=tmp_path).stdout == b"Yes\n" * 5 + data[:99]
    assert (tmp_path / "c").read_bytes() == data
    assert served.shell(data, "-c", "put /dev/stdin p", "-c", "get p -").stdout == b"Yes\n" + data


def test_a_copy_that_cannot_be_made_says_why_and_loses_nothing(served, tmp_path):
    (tmp_path / "precious").write_text("mine")
    check(
        served,
        f"""
        mkdir -p d/sub => Yes
        echo text > d/f => Yes
        cp d x => No: use cp -r
        cp d/f d => No: are the same file
        cp -r d d/sub => No: into itself
        put {tmp_path} => No: use put -r
        put {tmp_path}/absent => No: (on the host)
        get d {tmp_path} => No: use get -r
        get d/f /dev/full => No: no space left
        chmod d/f 0 => Yes
        login 7 => Yes
        get /d/f {tmp_path}/precious => No: /d/f
        cp -r /d mine => No: /d/f
        ls -1 mine => sub
        """,
    )
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("precious", "mine")]
