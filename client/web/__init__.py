"""platterfs web: a live page of the disk at work. The scripts that draw it are in `page/`."""
