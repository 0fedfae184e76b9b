import pytest

from protocol import units

GOOD = {
    units.parse_number: {"0": 0, "007": 7, "0" * 5000 + "1": 1, "9" * 19: 10**19 - 1},
    units.parse_geometry: {"1024x63": (1024, 63), " 1 X 1300 ": (1, 1300)},
    units.parse_size: {"4096": 4096, "64M": 64 << 20, "2GiB": 2 << 30, "1kb": 1024, "1T": 1 << 40},
    units.parse_delay_us: {"0": 0, "20": 20, "20us": 20, "1.5ms": 1500, "2s": 2e6, "500ns": 0.5},
    units.parse_address: {"localhost:0": ("localhost", 0), "[::1]:65535": ("::1", 65535)},
}
BAD = {
    units.parse_number: ["", "abc", "-1", "+1", "1x", "1_0", " 1", "\u0661", "\u00b2", "9" * 5000],
    units.parse_geometry: ["1024", "0x5", "5x0", "-1x5", "1x2x3", "999999999x999999999"],
    units.parse_size: ["", "M", "-1", "1.5G", "1X", "\u0661"],
    units.parse_delay_us: ["", "-1", "nan", "inf", "1e3", "1m", "ms"],
    units.parse_address: ["", "host", ":1", "host:", "host:65536", "::1:80", "nbd://host:1"],
}


@pytest.mark.parametrize("parse", GOOD)
def test_what_people_type_is_read(parse):
    assert {text: parse(text) for text in GOOD[parse]} == GOOD[parse]


@pytest.mark.parametrize("parse", BAD)
def test_anything_else_is_refused_in_a_short_sentence(parse):
    for text in BAD[parse]:
        with pytest.raises(ValueError, match=r"^.{10,120}$"):
            parse(text)


@pytest.mark.parametrize("address", [("127.0.0.1", 1), ("::1", 10356)])
def test_an_address_reads_back_as_it_is_printed(address):
    assert units.parse_address(units.format_address(*address)) == address
