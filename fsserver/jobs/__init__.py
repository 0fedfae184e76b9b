"""Work that has no bound, and so goes in many transactions, between which other clients run."""
