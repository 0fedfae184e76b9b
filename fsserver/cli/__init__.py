"""The command lines: the server, mkfs and fsck."""
