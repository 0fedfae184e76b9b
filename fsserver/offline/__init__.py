"""The offline tools: making, checking and repairing an image."""
