"""Hashing and checking passwords, off the event loop, with wrong guesses slowed."""

import asyncio
import errno
from collections import Counter, defaultdict
from contextlib import suppress

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from protocol.fs import MAX_PASSWORD_BYTES

FIRST_PENALTY_S = 0.25
MAX_PENALTY_S = 4.0

_HASHER = PasswordHasher(time_cost=2, memory_cost=19 << 10, parallelism=1)


class Passwords:
    def __init__(self) -> None:
        self._hashing = asyncio.Lock()  # One at a time bounds the memory.
        self._turns: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._wrong_guesses: Counter[tuple[int, int]] = Counter()
        self.closed = asyncio.Event()
        """While this is set no guess is judged, so that penalties hold up no stop or format."""

    async def hash(self, password: bytes) -> bytes:
        _check_length(password)
        async with self._hashing:
            return (await asyncio.to_thread(_HASHER.hash, password)).encode()

    async def check(self, peer_uid: int, uid: int, hashed: bytes, password: bytes) -> None:
        """An operating-system user guesses one at a time, however many connections they open."""
        _check_length(password)
        async with self._turns[peer_uid]:
            if self.closed.is_set():
                raise OSError(errno.EAGAIN, "the server is stopping or formatting; try again")
            async with self._hashing:
                right = await asyncio.to_thread(_matches, hashed, password)
            if right:
                del self._wrong_guesses[peer_uid, uid]
                return
            self._wrong_guesses[peer_uid, uid] += 1
            with suppress(TimeoutError):
                async with asyncio.timeout(penalty_s(self._wrong_guesses[peer_uid, uid])):
                    await self.closed.wait()
        raise OSError(errno.EACCES, f"wrong password for user {uid}")


def penalty_s(wrong_guesses: int) -> float:
    return min(FIRST_PENALTY_S * (1 << min(wrong_guesses - 1, 10)), MAX_PENALTY_S)


def _matches(hashed: bytes, password: bytes) -> bool:
    try:
        return _HASHER.verify(hashed, password)
    except (VerificationError, InvalidHashError, UnicodeError):
        return False


def _check_length(password: bytes) -> None:
    if len(password) > MAX_PASSWORD_BYTES:
        raise OSError(errno.EINVAL, f"a password may have at most {MAX_PASSWORD_BYTES} bytes")
