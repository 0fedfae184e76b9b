"""What crosses a wire between the programs: messages, frames, errors and links.

The wire formats are public and stable. The Python names in this package are private.
"""

__all__: list[str] = []

VERSION = "1.1.0"
