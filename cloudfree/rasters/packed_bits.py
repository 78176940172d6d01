"""Samples of 9 to 15 bits, as Planetary Computer's Sentinel-2 bands have them.

TIFF packs them end to end, the highest bit first, so eight samples fill a whole number of bytes.
The first four lie in that group's first 64 bits, and the other four in its last 64.
"""

import numpy as np

from cloudfree.machine.compiled import kernel

GROUP = 8
WIDTHS = range(9, 16)
_U = np.uint64
_LOW_BYTES, _LOW_PAIRS = _U(0x00FF00FF00FF00FF), _U(0x0000FFFF0000FFFF)


@kernel
def _unpack(firsts: np.ndarray, lasts: np.ndarray, bits: int, words: np.ndarray) -> None:
    # Gathering has a loop of its own, so that the second can be compiled in vector form.
    for at in range(firsts.size):
        words[2 * at], words[2 * at + 1] = firsts[at], lasts[at]
    width, mask, spare = _U(bits), _U((1 << bits) - 1), _U(64 - 4 * bits)
    for at in range(words.size):
        word = words[at]
        word = (word & _LOW_BYTES) << _U(8) | (word >> _U(8)) & _LOW_BYTES
        word = (word & _LOW_PAIRS) << _U(16) | (word >> _U(16)) & _LOW_PAIRS
        word = (word << _U(32) | word >> _U(32)) >> spare * _U(1 - (at & 1))
        words[at] = (
            (word >> _U(3) * width) & mask
            | ((word >> _U(2) * width) & mask) << _U(16)
            | ((word >> width) & mask) << _U(32)
            | (word & mask) << _U(48)
        )


def unpack(packed: np.ndarray, bits: int, out: np.ndarray) -> None:
    """Fill uint16 ``out``, whose size is a multiple of ``GROUP``, from flat uint8 ``packed``."""
    groups = out.size // GROUP
    assert out.flags.c_contiguous and (out.size, packed.size) == (groups * GROUP, groups * bits)
    firsts, lasts = (np.ndarray(groups, _U, packed, start, (bits,)) for start in (0, bits - 8))
    _unpack(firsts, lasts, bits, out.reshape(-1).view(_U))
