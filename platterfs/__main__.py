"""`python -m platterfs` is the shell."""

from client.cli import main

main()
