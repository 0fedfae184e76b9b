"""Storage: transactions, the block cache and the journal, over a device."""
