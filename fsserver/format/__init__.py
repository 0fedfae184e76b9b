"""The on-disk records, declared once, with no I/O. docs/format.md describes the same bytes."""
