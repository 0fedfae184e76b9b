"""The simulated drive: its queue, its head and its platter. It knows nothing of sockets."""
