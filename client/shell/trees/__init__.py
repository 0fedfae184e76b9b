"""Work on whole directory trees, pipelined and in bounded memory."""
