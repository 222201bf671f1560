"""Moves arrays out of memory, into a temporary file that has no name and goes when they do."""

import mmap
import tempfile

import numpy as np

# A smaller array is not worth a file.
_LEAST_BYTES = 1_000_000


def swapped_out(array: np.ndarray) -> np.ndarray:
    """A read-only array of the same values, whose pages are read only when they are used.

    The array itself, if it is small or no file can be written.
    """
    if array.nbytes < _LEAST_BYTES:
        return array
    if isinstance(array.base, mmap.mmap):
        # It has been swapped out before, and perhaps used since.
        array.base.madvise(mmap.MADV_DONTNEED)
        return array
    try:
        with tempfile.TemporaryFile() as file:
            file.write(np.ascontiguousarray(array).data)
            file.flush()
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:
        return array
    return np.ndarray(array.shape, array.dtype, pages)
