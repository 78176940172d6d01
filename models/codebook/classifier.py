"""The k-NN codebook of the Norwegian Computing Center, for clouds over snow."""

from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cloudfree.errors import InputError
from cloudfree.io.dates import TOTAL, parse_seasons, season_of
from cloudfree.models.codebook.nearest import Index, vote
from cloudfree.models.codebook.quantising import features, quantise, spreads
from cloudfree.models.codebook.settings import CodebookSettings
from cloudfree.models.contract import Classifier, Samples
from cloudfree.sensors.classes import NO_CLASS
from cloudfree.sensors.units import SUN

#: Labels of pixels are never quite pure. A cluster with less agreement counts as labelled twice.
_AGREEMENT = 2 / 3

#: float64 (vector, feature), and int16 (vector,) class codes.
Labelled = tuple[np.ndarray, np.ndarray]


class Book(BaseModel):
    """Labelled vectors, and the standard deviation that each feature is divided by."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    images: int
    scales: list[Annotated[float, Field(gt=0)]]
    classes: list[Annotated[int, Field(ge=0, le=32767)]]
    vectors: list[list[float]]

    @cached_property
    def index(self) -> Index:
        return Index(np.array(self.vectors) / self.scales)

    def classify(self, values: np.ndarray, k: int, threads: int = 1) -> np.ndarray:
        """int16 (pixel,) classes of float64 (pixel, feature)."""
        neighbours = self.index.nearest(values / self.scales, k, threads)
        return vote(neighbours, np.array(self.classes, np.int16))


class CodebookFile(BaseModel):
    """``codebook.json``: every book, and how pixels are prepared for them."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    format: Literal[1] = 1
    bands: tuple[str, ...]
    neighbours: int = Field(ge=1)
    min_sun: float
    sun_scaled: bool
    seasons: dict[str, tuple[str, str]]
    books: dict[str, Book]

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        # The search trusts these sizes, and checks no index.
        width = sum(band != SUN for band in self.bands)
        parse_seasons(f"{name}={first}..{last}" for name, (first, last) in self.seasons.items())
        if TOTAL not in self.books:
            raise ValueError("it has no total book")
        for name, book in self.books.items():
            widths = {len(book.scales), *map(len, book.vectors)}
            if widths != {width} or not self.neighbours <= len(book.vectors) == len(book.classes):
                raise ValueError(f"the sizes in its {name} book do not agree")
        return self


def labelled_vectors(values: np.ndarray, labels: np.ndarray, clusters: int, seed: int) -> Labelled:
    """Quantise one image's labelled pixels, and keep the vectors that have one class."""
    vectors, index = quantise(values, clusters, seed)
    codes, which = np.unique(labels, return_inverse=True)
    votes = np.zeros((len(vectors), len(codes)), np.int64)
    np.add.at(votes, (index, which), 1)
    kept = votes.max(axis=1) >= _AGREEMENT * votes.sum(axis=1)
    return vectors[kept], codes[votes.argmax(axis=1)][kept]


def make_book(images: Sequence[Labelled], settings: CodebookSettings, seed: int) -> Book | None:
    """Merge the images' vectors and reduce each class. None if they are too few to classify by."""
    if not images:
        return None
    vectors, classes = (np.concatenate(column) for column in zip(*images, strict=True))
    if len(codes := np.unique(classes).tolist()) < 2:
        return None
    scales = spreads(vectors)
    reduced = [
        quantise(vectors[classes == c], settings.class_vectors, seed, scales)[0] for c in codes
    ]
    if sum(map(len, reduced)) < settings.neighbours:
        return None
    return Book(
        images=len(images),
        scales=scales.round(3).tolist(),
        classes=np.repeat(codes, [len(each) for each in reduced]).tolist(),
        vectors=np.concatenate(reduced).round(3).tolist(),
    )


class Codebook(Classifier):
    """A vote among the nearest vectors of a book. Pixels in twilight come out as no data."""

    kind, member = "codebook", "codebook.json"

    def __init__(
        self, seed: int = 0, settings: CodebookSettings | None = None, bands: Sequence[str] = ()
    ) -> None:
        super().__init__(seed)
        self.settings, self.bands = settings or CodebookSettings(), tuple(bands)

    def fit(self, samples: Samples) -> Self:
        """Take the samples as one image of no date, which gives the total book alone."""
        return self.fit_images(samples, np.zeros(len(samples.labels), int), {})

    def fit_images(self, samples: Samples, images: np.ndarray, days: Mapping[int, date]) -> Self:
        """``images`` (pixel,) numbers the image that each pixel is of, and ``days`` dates those."""
        settings, seasons = self.settings, parse_seasons(self.settings.books)
        bands = self.bands or tuple(f"band {n + 1}" for n in range(samples.pixels.shape[1]))
        if bands == (SUN,):
            raise InputError("A codebook needs spectral bands, and has only the sun's elevation.")
        values, lit = features(samples.pixels, bands, settings.min_sun, settings.sun_scaled)
        labels, images = samples.labels[lit], images[lit]
        by_book: dict[str, list[Labelled]] = {name: [] for name in (TOTAL, *seasons)}
        for number in np.unique(images).tolist():
            own = images == number
            found = labelled_vectors(values[own], labels[own], settings.clusters, self.seed)
            by_book[TOTAL].append(found)
            if number in days and (season := season_of(days[number], seasons)):
                by_book[season].append(found)
        books = {
            name: book
            for name, own in by_book.items()
            if (book := make_book(own, settings, self.seed))
        }
        if TOTAL not in books:
            raise InputError(
                "A codebook needs two classes that differ in their bands, and "
                f"{settings.neighbours} vectors. The labels give {len(labels)} pixels with the sun "
                f"over {settings.min_sun:g} degrees. Label more, or lower --min-sun."
            )
        self.file_ = CodebookFile(
            bands=bands,
            neighbours=settings.neighbours,
            min_sun=settings.min_sun,
            sun_scaled=settings.sun_scaled,
            seasons=seasons,
            books=books,
        )
        return self

    def book_for(self, day: date) -> str:
        """The book of the day's season, or the total one if there is none."""
        season = season_of(day, self.file_.seasons)
        return season if season in self.file_.books else TOTAL

    def predict(self, image: np.ndarray, where: np.ndarray, book: str = TOTAL) -> np.ndarray:
        file = self.file_
        if len(image) != len(file.bands):
            raise InputError(
                f"The codebook has {len(file.bands)} bands, and the image {len(image)}."
            )
        values, lit = features(image[:, where].T, file.bands, file.min_sun, file.sun_scaled)
        found = np.full(len(lit), NO_CLASS, np.int16)
        found[lit] = file.books[book].classify(values, file.neighbours)
        return found

    def dump(self) -> bytes:
        return self.file_.model_dump_json().encode()

    @classmethod
    def load(cls, dumped: bytes) -> Self:
        model = cls()
        try:
            model.file_ = CodebookFile.model_validate_json(dumped)
        except ValidationError as error:
            fault = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, fault['loc']))} {fault['msg']}".strip()) from None
        return model
