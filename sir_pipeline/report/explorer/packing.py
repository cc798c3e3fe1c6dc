"""Arrays as text that a browser unpacks with its own inflater. `templates/explore/data.js` reverses this."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_BITS_DROPPED_FROM_CURVES = 11
"""That leaves 13 significant bits, which is more than three digits."""


def packed(values: ArrayLike, dropped: int = 0, differences: int = 0) -> dict[str, Any]:
    """As float32 without its last `dropped` bits, differenced as whole numbers, and sorted into planes of bytes."""
    with np.errstate(over="ignore"):
        floats = np.asarray(values, np.float32).ravel()
    codes: Any = np.where(np.isfinite(floats), floats, np.float32("nan")).view(np.uint32)
    codes = (codes + np.uint32(2**dropped // 2)) >> dropped
    for _ in range(differences):
        codes = np.diff(codes, prepend=np.uint32(0))
    zigzag = (codes << 1) ^ (codes.view(np.int32) >> 31).view(np.uint32)  # Small negative steps get small codes too.
    planes = zigzag.astype("<u4").view(np.uint8).reshape(-1, 4).T.tobytes()
    return {"dropped": dropped, "differences": differences, "text": base64.b64encode(zlib.compress(planes, 4)).decode()}


def packed_curves(values: ArrayLike) -> dict[str, Any]:
    """A float's bits follow its logarithm, so second differences are small along growth and decay."""
    return packed(values, _BITS_DROPPED_FROM_CURVES, differences=2)
