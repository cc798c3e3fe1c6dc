"""Locks that cannot outlive their holder."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease

LEASE_SECONDS = 30.0
"""Long enough to ride out a stall of a shared disk, and short enough to wait for after a kill."""
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def acquired(path: Path, wait: bool) -> BaseFileLock:
    """Acquire the lock at `path`. Without `wait`, raise filelock's Timeout if a live process holds it.

    The operating system frees a lock when its holder dies. Some cluster file systems have no such locks. There the
    holder renews a lease, and one that is not renewed for LEASE_SECONDS is taken over.
    """
    lock: BaseFileLock = FileLock(path, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire(blocking=wait)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        lock = SoftFileLease(path.with_name(f"{path.name}.lease"), lease_duration=LEASE_SECONDS, thread_local=False)
        # Even without `wait`, a dead holder's lease must be given time to run out.
        lock.acquire(timeout=-1 if wait else 1.2 * LEASE_SECONDS)
    return lock
