"""Testing products by how well land cover can be classified from them."""

import glob
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from cloudfree.accuracy.scores import block_intervals, paired_p, score
from cloudfree.errors import InputError, ReadError, import_extra
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.locations import join
from cloudfree.io.store import Store
from cloudfree.jobs.assessment import Assessment, split_name
from cloudfree.models.contract import UNLABELLED, Classifier, Samples
from cloudfree.models.labels import open_labels
from cloudfree.models.registry import classifier
from cloudfree.models.sampling import (
    LabelledWindow,
    block_size,
    choose_split,
    draw,
    predict_patches,
)
from cloudfree.outputs.cog import Layout, write_cog
from cloudfree.outputs.findings import Figure, Findings, Table, score_tables
from cloudfree.outputs.pictures import Thumbnail
from cloudfree.outputs.staging import StagedOutput
from cloudfree.rasters import Reader, open_raster, read_header
from cloudfree.rasters.local_files import local_version
from cloudfree.sensors import GENERIC
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.sensors.units import NODATA, SCALE
from cloudfree.sources.plain_files import band_times

_SIDE = 256
#: Pixels. A U-Net's usual round would go over so few some fifty times.
_FEW_LABELS = 20_000
_COLOURS = (
    "#1b7837",
    "#e6ab02",
    "#7570b3",
    "#d95f02",
    "#66c2a5",
    "#e7298a",
    "#a6761d",
    "#1f78b4",
    "#b2df8a",
    "#666666",
    "#fb9a99",
    "#cab2d6",
)


@dataclass(frozen=True)
class Product:
    """Every band of some files, each with its day if it has one."""

    name: str
    extent: Extent
    bands: tuple[tuple[Asset, date | None], ...]

    def within(self, first: date | None, last: date | None) -> list[Asset]:
        """The bands from ``first`` up to but not ``last``; all of them for labels without dates."""
        return [
            asset
            for asset, day in self.bands
            if not (first and last and day) or first <= day < last
        ]


def _files(location: str) -> list[Path]:
    path = Path(location)
    if (path / "summary.json").is_file():
        try:
            products = json.loads((path / "summary.json").read_text())["products"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"--product: the summary.json in {location} is not that of a composite. Give its "
                "GeoTIFFs by a pattern, such as FOLDER/*.tif."
            ) from None
        return [
            path / Path(each["image"]).name
            for each in products
            if each["rule"] == products[0]["rule"]
        ]
    found = (
        [path]
        if path.is_file()
        else path.iterdir()
        if path.is_dir()
        else map(Path, glob.glob(location))
    )
    if not (
        files := sorted(each for each in found if each.suffix.lower() in (".tif", ".tiff", ".vrt"))
    ):
        raise InputError(f"--product: there is no GeoTIFF, and no cloudfree output, at {location}.")
    return files


def _scale(asset: Asset, store: Store) -> float:
    """Fits the file's values into 16 bits. A classifier does not mind their unit."""
    with open_raster(asset, store) as raster:
        header, largest = raster.header, 0.0
        if np.dtype(header.dtype).kind != "f" and np.dtype(header.dtype).itemsize <= 2:
            return 1 / SCALE / (2 if header.dtype == "uint16" else 1)
        blocks = list(header.blocks_in(Window(0, 0, *header.shape)))
        for block in blocks[:: -(-len(blocks) // 4)]:
            for index in {1, (len(header.names) + 1) // 2, len(header.names)}:
                values = raster.read(index, header.block_window(block), [block])
                largest = max(
                    largest,
                    np.abs(values[np.isfinite(values) & (values != header.nodata)]).max(initial=0),
                )
    return 1 / max(float(largest), 1e-6)


def open_product(given: str, date_order: str | None, store: Store) -> Product:
    """``[NAME=]PATH``: a file, a glob, a folder of GeoTIFFs, or a run's output folder."""
    name, location = split_name(given)
    bands, extents = [], []
    for path in _files(location):
        asset = Asset(href=str(path), version=local_version(path))
        try:
            header, scale = read_header(asset, store), _scale(asset, store)
        except ReadError as error:
            raise InputError(f"--product: {error}.") from None
        if header.extent is None:
            raise InputError(f"--product: {path} has no georeference.")
        times = band_times(path, header, date_order) or [None] * len(header.names)  # type: ignore[list-item]
        bands += [
            (asset.model_copy(update={"index": n, "scale": scale}), time and time.date())
            for n, time in enumerate(times, 1)
        ]
        extents.append(header.extent)
    return Product(name or re.sub(r"[*?]", "", Path(location).stem), extents[0], tuple(bands))


def read_bands(assets: list[Asset], grid: Grid, store: Store, window: Window) -> np.ndarray:
    """int16 (band, rows, columns). A gap is 0, so that it counts against its product."""
    reader = Reader(grid, store)
    out = np.empty((len(assets), 1, *window.shape), np.int16)
    for asset, band in zip(assets, out, strict=True):
        scene = Scene(
            id=Path(asset.href).name,
            sensor=GENERIC.name,
            time=datetime.min.replace(tzinfo=UTC),
            assets={"band": asset},
        )
        reader.bands([scene], ["band"], window, out=band)
    return np.where(out == NODATA, np.int16(0), out)[:, 0]


def _classifiers(job: Assessment) -> tuple[list[str], list[str]]:
    """The kinds to try, and a warning if a plain install leaves one of the usual out."""
    kinds = list(dict.fromkeys(classifier(name).kind for name in job.model))
    try:
        for module in ("torch", "onnx", "onnxruntime") if "unet" in kinds else ():
            import_extra(module, "unet", "The U-Net")
    except InputError as error:
        if job.model != Assessment.model_fields["model"].default:
            raise
        return [kind for kind in kinds if kind != "unet"], [f"The U-Net was skipped. {error}"]
    return kinds, []


class Study:
    """Labels and a blocked split, on the first product's grid, that all products share."""

    def __init__(self, job: Assessment, store: Store, out: StagedOutput) -> None:
        assert job.labels is not None
        self.job, self.store, self.out = job, store, out
        self.kinds, skipped = _classifiers(job)
        self.products = [open_product(each, job.date_order, self.store) for each in job.product]
        if len({each.name for each in self.products}) < len(self.products):
            raise InputError(
                "Two products have the same name. Name each, as in --product ours=out/."
            )
        self.grid = Grid.of(self.products[0].extent)
        self.image = Window(0, 0, *self.products[0].extent.shape)
        self.labels = open_labels(
            job.labels,
            self.grid,
            self.image,
            self.store,
            job.label_field,
            job.labels_crs,
            clouds=False,
        )
        self.notes, self.names = [*skipped, *self.labels.notes], dict(self.labels.names)
        # Labels that each hold for some days, such as a crop year, go with those days' bands.
        self.spans = sorted(self.labels.dates, key=lambda day: day or date.min)
        self.widths = [
            min(len(each.within(day, self.labels.until.get(day))) for day in self.spans)
            for each in self.products
        ]
        if not all(self.widths):
            raise InputError(
                f"{self.products[self.widths.index(0)].name} has no band for some of the labels' "
                "dates."
            )
        self.split = choose_split(
            self._labelled_windows(), False, job.block or block_size(self.image), job.seed
        )
        if self.split.unsplit:
            self.notes.append(
                "Too small to split, and left out: "
                f"{', '.join(self.names.pop(code) for code in self.split.unsplit)}."
            )
        self.drawn = draw(self._labelled_windows(), self.split, job.samples, job.seed, self.names)

    def _features(self, products: slice, day: date | None, window: Window) -> np.ndarray:
        own = zip(self.products[products], self.widths[products], strict=True)
        assets = [
            asset
            for each, width in own
            for asset in each.within(day, self.labels.until.get(day))[:width]
        ]
        return read_bands(assets, self.grid, self.store, window)

    def _known(self, day: date | None, window: Window) -> np.ndarray | None:
        labels = self.labels.read(day, window)
        return (
            None
            if labels is None
            else np.where(np.isin(labels, list(self.names)), labels, np.int16(UNLABELLED))
        )

    def _labelled_windows(self) -> list[LabelledWindow]:
        side = _SIDE // (self.job.block or 1) * (self.job.block or 1)
        return [
            LabelledWindow(
                number,
                square,
                partial(self._known, day, square),
                partial(self._features, slice(None), day),
            )
            for number, day in enumerate(self.spans)
            for square in self.image.squares(side)
        ]

    def _own(self, samples: Samples, product: int) -> Samples:
        bands = slice(sum(self.widths[:product]), sum(self.widths[: product + 1]))
        return replace(samples, pixels=samples.pixels[:, bands], patches=samples.patches[:, bands])

    @property
    def legend(self) -> list[tuple[int, str, str]]:
        return [
            (code, self.labels.colours.get(code) or _COLOURS[at % len(_COLOURS)], name)
            for at, (code, name) in enumerate(self.names.items())
        ]

    def _map(self, product: int, model: Classifier, name: str) -> Figure:
        thumbnail = Thumbnail(self.image, 1, -1, "int16")

        def chunks() -> Iterator[tuple[Window, np.ndarray]]:
            for square in self.image.squares(2 * _SIDE):
                around = square.grown(model.halo)
                features = self._features(slice(product, product + 1), self.spans[-1], around)
                wanted = np.zeros(around.shape, bool)
                classes = np.full((1, *around.shape), UNLABELLED, np.int16)
                wanted[square.within(around)] = features[:, *square.within(around)].any(axis=0)
                classes[0, wanted] = model.predict(features, wanted)
                thumbnail.add(square, classes[:, *square.within(around)])
                yield square, classes[:, *square.within(around)]

        layout = Layout(
            ["class"], "int16", UNLABELLED, averaged=False, tags={"CLASSES": json.dumps(self.names)}
        )
        with self.out.staged(name) as path:
            write_cog(path, self.grid, self.image, layout, chunks())
        year = f", from {self.spans[-1]}" if self.spans[-1] else ""
        return Figure(
            f"{self.products[product].name}, {model.kind}{year}", thumbnail.values[0], self.legend
        )

    def trial(self, product: int, kind: str) -> tuple[dict[str, Any], np.ndarray, Figure]:
        """One classifier on one product: its scores, where it was right, and its map."""
        model, train = classifier(kind)(self.job.seed), self._own(self.drawn.train, product)
        are_few = np.count_nonzero(train.patch_labels != UNLABELLED) < _FEW_LABELS
        model = model.fit_briefly(train) if are_few else model.fit(train)
        test, name = self._own(self.drawn.test, product), self.products[product].name
        found = predict_patches(model.predict, test)
        file = (
            f"landcover_{product + 1}_{re.sub(r'[^0-9A-Za-z]+', '-', name)[:40]}_{model.kind}.tif"
        )
        intervals = block_intervals(test.labels, found, self.drawn.test_groups, list(self.names))
        scores = {
            "product": name,
            "classifier": model.kind,
            **score(test.labels, found, self.names),
            "intervals": intervals,
        }
        return (
            scores | {"map": join(self.job.out, file)},
            found == test.labels,
            self._map(product, model, file),
        )

    def findings(self, trials: list[tuple[dict[str, Any], np.ndarray, Figure]]) -> Findings:
        results, rows, pairs = [each for each, _, _ in trials], [], []
        for each in results:
            row = {"product": each["product"], "classifier": each["classifier"]}
            for key in ("overall_accuracy", "kappa"):
                interval = each["intervals"][key]
                row |= {
                    key.replace("_", " "): each[key],
                    f"{key.split('_')[-1]}, 95%": interval
                    and f"{interval[0]:.3f} to {interval[1]:.3f}",
                }
            rows.append(row)
        for (one, one_right, _), (other, other_right, _) in combinations(trials, 2):
            if one["classifier"] == other["classifier"]:
                p = paired_p(one_right, other_right, self.drawn.test_groups)
                lead = one["overall_accuracy"] - other["overall_accuracy"]
                pairs.append(
                    {
                        "classifier": one["classifier"],
                        "product": one["product"],
                        "against": other["product"],
                        "difference": lead,
                        "p": p,
                        "real": "yes" if p < 0.05 else "not shown",
                    }
                )
        best = max(results, key=lambda each: each["kappa"] or 0)
        split = {
            "block": self.split.block,
            "test_blocks": len(np.unique(self.drawn.test_groups)),
            "test_pixels": len(self.drawn.test.labels),
            "training_pixels": len(self.drawn.train.labels),
        }
        tables = [
            Table("landcover", "Product x classifier", rows),
            Table("differences", "Is a difference real?", pairs),
        ]
        return Findings(
            "Land-cover test",
            f"{best['product']} with {best['classifier']} leads: overall accuracy "
            f"{best['overall_accuracy']:.1%} on {split['test_pixels']:,} pixels in "
            f"{split['test_blocks']} held-out blocks of {split['block']} pixels.",
            {"results": results, "differences": pairs, "split": split},
            [each for each in tables if each.rows]
            + score_tables("best", f"{best['product']} with {best['classifier']}", best),
            [figure for _, _, figure in trials],
            self.notes,
        )
