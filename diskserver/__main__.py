"""`python -m diskserver` is `platterfs-disk`."""

from diskserver.cli import main

main()
