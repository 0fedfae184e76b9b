"""`python -m platterfs` is the shell."""

from client.cli import main

if __name__ == "__main__":
    main()
