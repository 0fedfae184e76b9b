"""Keeps the disk seeking: reads /large at seeded places for a minute, or until it is stopped."""

import random
import sys
import time

from tests.fsserver.service.wire import Wire

if __name__ == "__main__":
    chance, deadline = random.Random(1), time.monotonic() + 60
    with Wire(sys.argv[1]) as wire:
        size = wire.call("stat", b"/large")[1][6]
        print("reading", flush=True)
        while time.monotonic() < deadline:
            assert wire.call("read", b"/large", None, chance.randrange(size), 4096)[0] is None
