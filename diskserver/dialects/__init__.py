"""Parsers that turn a client's bytes into commands. They do no I/O."""
