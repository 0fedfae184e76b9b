"""The disk server: one image, one head and one queue, behind four wire protocols.

Top down: `cli`, `service` (sockets and sessions), `dialects` (bytes to requests, no I/O) and
`drive` (queue, head and image).
"""

__all__: list[str] = []
