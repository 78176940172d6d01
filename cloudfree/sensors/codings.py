"""What the codes of quality layers mean, where makers use one name for different things.

"Fmask" is bits in HLS, and classes in two different orders elsewhere. Landsat has changed its bits
with each collection. A file's codes are translated to those of its sensor's own layer on reading.
"""

from cloudfree.sensors.base import Flag, Quality, bit, codes
from cloudfree.sensors.classes import CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER


def _confidence(first_bit: int, *levels: int) -> tuple[int, tuple[int, ...]]:
    """Two bits that hold one of these ``levels``: 1 for low, 2 for medium and 3 for high."""
    return 0b11 << first_bit, tuple(level << first_bit for level in levels)


def _high(first_bit: int, means: int) -> Flag:
    return Flag(*_confidence(first_bit, 3), means)


# Bit 6 means only "not cloud", and is set on shadow too, so it is not used.
LANDSAT_C2 = Quality(
    "landsat-c2",
    (),
    (
        bit(0, NO_CLASS),
        bit(3, CLOUD),
        bit(1, CLOUD),
        bit(2, THIN_CLOUD),
        bit(4, SHADOW),
        bit(5, SNOW),
        bit(7, WATER),
    ),
    always=(_confidence(8, 1, 2, 3), _confidence(10, 1, 3), _confidence(12, 1, 3)),
)
#: Collection 1's pixel_qa, which came with surface reflectance.
LANDSAT_C1 = Quality(
    "landsat-c1",
    (),
    (
        codes(NO_CLASS, 0),
        bit(0, NO_CLASS),
        bit(5, CLOUD),
        _high(8, THIN_CLOUD),
        bit(3, SHADOW),
        bit(4, SNOW),
        bit(2, WATER),
    ),
    highest=2047,
    # Cloud has a confidence, and a pixel is clear, water, or any of shadow, snow and cloud.
    always=(_confidence(6, 1, 2, 3), (0b111110, (2, 4, *range(8, 64, 8)))),
)
#: Collection 1's BQA, which came with Level 1.
LANDSAT_BQA = Quality(
    "landsat-bqa",
    (),
    (
        codes(NO_CLASS, 0),
        bit(0, NO_CLASS),
        bit(4, CLOUD),
        _high(11, THIN_CLOUD),
        _high(7, SHADOW),
        _high(9, SNOW),
    ),
    highest=8191,
    always=(_confidence(5, 1, 2, 3), _confidence(7, 1, 3), _confidence(9, 1, 3)),
)
HLS = Quality(
    "hls",
    (),
    (bit(1, CLOUD), bit(3, SHADOW), bit(2, THIN_CLOUD), bit(4, SNOW), bit(5, WATER)),
    highest=254,
)
#: The classes of Zhu and Woodcock's own program, and of USGS's before the collections.
CFMASK = Quality(
    "cfmask", (), (codes(WATER, 1), codes(SHADOW, 2), codes(SNOW, 3), codes(CLOUD, 4)), highest=4
)
#: The classes of python-fmask, which Digital Earth Australia uses.
PYTHON_FMASK = Quality(
    "python-fmask",
    (),
    (codes(NO_CLASS, 0), codes(CLOUD, 2), codes(SHADOW, 3), codes(SNOW, 4), codes(WATER, 5)),
    highest=5,
)
#: Theia and MAJA itself order bits 2 to 7 differently. All of those are thin cloud or repeat bit 0.
MAJA = Quality(
    "maja",
    (),
    (bit(1, CLOUD), bit(0, SHADOW), Flag(0xFF, tuple(range(4, 256, 4)), THIN_CLOUD)),
    highest=255,
)
#: FORCE's QAI. Its "less confident" cloud is a buffer of 300 m.
FORCE = Quality(
    "force",
    (),
    (
        bit(0, NO_CLASS),
        Flag(*_confidence(1, 2), CLOUD),
        Flag(*_confidence(1, 1, 3), THIN_CLOUD),
        bit(3, SHADOW),
        bit(4, SNOW),
        bit(5, WATER),
    ),
    highest=32767,
)

#: Users' own masks of two values, of which only the pixels can say which is cloud.
SET_IS_CLOUD = Quality("a mask of cloud", (), (codes(CLOUD, 1, 255),), highest=255)
SET_IS_CLEAR = Quality("a mask of clear ground", (), (codes(CLOUD, 0),), highest=255)

#: Those that ``--qa-codes`` names.
OF_PRODUCTS = (LANDSAT_C2, LANDSAT_C1, LANDSAT_BQA, HLS, CFMASK, PYTHON_FMASK, MAJA, FORCE)
CODINGS = {each.name: each for each in (*OF_PRODUCTS, SET_IS_CLOUD, SET_IS_CLEAR)}


def layer_of(name: str, aliases: tuple[str, ...], own: Quality, *others: Quality) -> Quality:
    """A sensor's layer with the codes of ``own``, whose files may hold the ``others`` instead."""
    names = tuple(each.name for each in (own, *others))
    return Quality(name, aliases, own.flags, own.highest, own.always, names)
