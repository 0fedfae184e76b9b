"""What the programs agree on: messages, framing, errors, units and the image file.

The wire formats are public and stable. The Python names in this package are private.
"""

__all__: list[str] = []

VERSION = "1.0.0"
