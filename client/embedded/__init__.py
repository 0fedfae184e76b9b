"""The embedded stack: both real servers on one image, for as long as a client needs them.

A supervisor process owns the servers. Each client holds a lease, which is a connection to the
supervisor, so the kernel ends it however the client ends. The claim, a locked file beside the
image, makes sure that there is one supervisor and says where it listens.
"""
