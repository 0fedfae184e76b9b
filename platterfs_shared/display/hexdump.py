"""Bytes laid out exactly as `hexdump -C` prints them."""

_ROW_BYTES = 16
_AS_TEXT = bytes(byte if 0x20 <= byte < 0x7F else ord(".") for byte in range(256))


def hexdump(data: bytes, start: int = 0) -> str:
    """Whole lines, with offsets counted from `start`. A run of equal rows shows as `*`."""
    if not data:
        return ""
    lines = []
    previous = None
    for offset in range(0, len(data), _ROW_BYTES):
        row = data[offset : offset + _ROW_BYTES]
        if row != previous:
            digits = f"{row[:8].hex(' ')}  {row[8:].hex(' ')}"
            text = row.translate(_AS_TEXT).decode()
            lines.append(f"{start + offset:08x}  {digits:48}  |{text}|\n")
        elif lines[-1] != "*\n":
            lines.append("*\n")
        previous = row
    return "".join(lines) + f"{start + len(data):08x}\n"
