"""`platterfs disk`: the shell that talks to a disk server directly, sector by sector."""
