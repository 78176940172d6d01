"""The codebook's settings, apart from its code so that a job can be read without NumPy."""

from dataclasses import dataclass

from cloudfree.io.dates import DEFAULT_SEASONS


@dataclass(frozen=True)
class CodebookSettings:
    """The defaults are the published method's. Each is an option of ``cloudfree train``."""

    clusters: int = 1500
    min_sun: float = 10
    sun_scaled: bool = False
    class_vectors: int = 500
    neighbours: int = 4
    books: tuple[str, ...] = DEFAULT_SEASONS
