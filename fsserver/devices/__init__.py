"""Devices: read, write and flush sectors, on a disk server, an NBD export or an image file."""
