"""What a person at a terminal gets. Importing this is slow, so a script never does."""
