"""The types of what a summary holds. docs/reference/summary.md says what each key means."""

from typing import Any, Literal, NotRequired, TypedDict


class Coverage(TypedDict):
    """Shares are from 0 to 1."""

    pixels: int
    coverage: float
    uncovered: float
    gaps: float
    under_three_views: float
    clear_count: "ClearCount"


class ClearCount(TypedDict):
    """Clear observations a pixel."""

    min: int
    median: int
    mean: float
    max: int
    histogram: list[int]


class Withheld(TypedDict):
    """Against clear passes that were left out, in reflectance and degrees."""

    passes: list[str]
    rmse: float
    bias: float
    spectral_angle: float | None
    gaps: float


class Estimates(TypedDict):
    """The measured error of the pixels that were estimated."""

    rmse: float | None
    rmse_by_band: dict[str, float] | None
    of: str
    one_sided: float
    days: float


class Figures(Coverage):
    """The assessment of one product, or of a run."""

    verdict: Literal["good", "fair", "poor", "unknown"]
    advice: list[str]
    filled: float
    estimated: float
    estimates: Estimates | None
    leftover_cloud: float | None
    leftover_shadow: float | None
    checked: float | None
    doubtful: float | None
    speckle: float | None
    withheld: Withheld | None
    too_cloudy: float | None
    implausible: float | None
    implausible_kind: str | None
    lost: float
    passes: int
    history_passes: int
    periods: NotRequired[dict[str, Coverage]]


class Stretch(TypedDict):
    """The bands that a quick-look shows, and the values that are darkest and brightest in each."""

    bands: list[str]
    lows: list[float]
    highs: list[float]


class Product(TypedDict):
    """One rule's files for one period."""

    period: str
    rule: str
    image: str
    count: str
    stretch: NotRequired[Stretch]
    quicklook: str
    items: list[str]
    assessment: Figures
    visual: NotRequired[str]
    flags: NotRequired[str]
    error: NotRequired[str]
    days: NotRequired[str]
    deviations: NotRequired[str]
    provenance: NotRequired[str]
    #: Scene ids by their number in the provenance, which JSON makes text.
    sources: NotRequired[dict[Any, str]]


class Series(TypedDict):
    """One rule's files for all periods."""

    rule: str
    periods: list[str]
    animation: NotRequired[str]
    image: NotRequired[str]


class Skipped(TypedDict):
    """A scene that was not used."""

    id: str
    reason: str


class Scenes(TypedDict):
    """What became of the scenes."""

    found: int
    used: int
    skipped: list[Skipped]


class History(TypedDict):
    """The passes round the periods."""

    days: int
    passes: int
    download_bytes: NotRequired[int]


class Chunks(TypedDict):
    """How many were made, and how many the store had."""

    computed: int
    cached: int


class Check(TypedDict):
    """How some scenes' values were read, and the id of one."""

    text: str
    scenes: int
    example: str


class Grid(TypedDict):
    """``transform`` has the six coefficients in rasterio's order."""

    crs: str
    width: int
    height: int
    transform: list[float]
    chunk: int


class Earlier(TypedDict):
    """The names of earlier runs' files in the folder."""

    replaced: list[str]
    left: list[str]


class Pass(TypedDict):
    """From ``search``."""

    date: str
    platform: str
    scenes: list[str]
    cloud_cover: float | None
    download_bytes: int


class Classes(TypedDict):
    """From ``classify``."""

    date: str
    image: str
    quicklook: str
    scenes: list[str]
    shares: dict[str, float]
    probability: NotRequired[str]
