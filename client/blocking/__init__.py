"""The blocking client: the asyncio client's methods, run on a plain socket with no event loop.

link     the socket. Awaiting one of its replies blocks, so a coroutine runs straight to its end
turns    what may happen in the middle of a call: another thread, a finalizer, a signal handler
session  connects again after a fork, a pickle or a lost server
client   the public face
"""
