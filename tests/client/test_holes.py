"""The Python clients' methods for holes, copies and unnamed files."""

import platterfs

MIB = 1 << 20


def test_holes_are_made_found_filled_and_copied(served):
    with platterfs.connect(served.socket) as fs:
        fs.write_file("f", b"x" * 3 * MIB)
        fs.punch_hole("f", 4096, MIB)
        fs.truncate("f", 5 * MIB)
        assert fs.extents("f") == [(0, 4096), (MIB + 4096, 3 * MIB)]
        with fs.open_unnamed() as copy:
            assert fs.extents(copy) == []
            assert fs.copy_range("f", copy) == 5 * MIB
            fs.link(copy, "copy")
        assert fs.read("copy") == fs.read("f") and fs.extents("copy") == fs.extents("f")
        assert fs.copy_range("f", "copy", 6 * MIB) == 0
        fs.allocate("f", 0, 6 * MIB, keep_size=True)
        assert fs.extents("f") == [(0, 5 * MIB)] and fs.read("copy") == fs.read("f")
