"""A key holds all that decides the pixels."""

import json

import numpy as np
import pytest
import rasterio

from cloudfree.errors import CloudfreeError
from cloudfree.io.locations import unsigned
from tests.support.results import NODATA
from tests.support.scenes import UTM, flat, write_raster
from tests.support.web import Reply


def catalogue(folder, hrefs):
    items = [
        {
            "type": "Feature",
            "id": f"scene-{n}",
            "properties": {"datetime": f"2022-06-0{n}T10:00:00Z"},
            "assets": {"red": {"href": href}},
        }
        for n, href in enumerate(hrefs, start=1)
    ]
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return folder / "items.json"


@pytest.mark.parametrize(
    "query", ["key={}", "token={}", "st={}", "{}", "expires={}", "id={}&X-Amz-Signature=1"]
)
def test_only_a_signature_is_left_out_of_an_address(query):
    assert unsigned(f"https://a/b?{query.format('one')}") != unsigned(
        f"https://a/b?{query.format('two')}"
    )
    for signed in (
        "X-Amz-Date={0}&X-Amz-Signature={0}",
        "se={0}&skoid={0}&sig={0}",
        "Expires={0}&Signature={0}",
    ):
        assert unsigned(f"https://a/b?v=2&{signed.format(1)}") == "https://a/b?v=2"


@pytest.mark.parametrize("validators", [True, False])
def test_a_change_is_noticed_where_head_is_refused(planned, web, tmp_path, validators):
    def answer(request):
        reply = Reply(403) if request.method == "HEAD" else web.file(request)
        reply.headers.pop("ETag" if not validators else "", None)
        return reply

    web.intercept, source = answer, catalogue(tmp_path, [f"{web.url}/a.tif"])
    for value in (500, 700):
        write_raster(web.root / "a.tif", flat(value), compress="none", predictor=1)
        found = planned(source)
        assert found.bands.max() == value
    web.log.clear()
    assert planned(source).bands.max() == 700
    assert (
        all(each.sent <= 1 for each in web.fetched())
        == validators
        == ("every run" not in found.said)
    )


def test_a_remote_files_mask_and_metadata_count_as_on_disk(planned, web, tmp_path):
    path, source = (
        write_raster(web.root / "a.tif", flat(500)),
        catalogue(tmp_path, [f"{web.url}/a.tif"]),
    )
    assert planned(source).bands.min() == 500
    for rows in (10, 20):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
            file.write_mask(np.indices((64, 64))[0] >= rows)
        assert (planned(source).bands == NODATA).sum() == 64 * rows
    side = (
        '<PAMDataset><PAMRasterBand band="1"><Scale>0.0002</Scale></PAMRasterBand>{}</PAMDataset>'
    )
    (web.root / "a.tif.aux.xml").write_text(side.format(""))
    assert planned(source).bands.max() == 1000
    (web.root / "a.tif.aux.xml").write_text(
        side.format(
            f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{path}</MDI></Metadata>'
        )
    )
    with pytest.raises(CloudfreeError, match="not a plain mask or metadata file"):
        planned(source)


def test_a_world_file_that_moves_a_scene_is_noticed(run, tmp_path):
    write_raster(tmp_path / "in/2022-06-01.tif", flat(500, (64, 128)), ["red"])
    with rasterio.open(
        tmp_path / "in/2022-06-02.tif", "w", "GTiff", 32, 64, 1, UTM, dtype="uint16"
    ) as file:
        file.write(flat(900, (64, 32)), 1)
        file.descriptions = ["red"]
    for column in (0, 50):
        (tmp_path / "in/2022-06-02.tfw").write_text(
            f"10\n0\n0\n-10\n{600005 + 10 * column}\n5200015\n"
        )
        assert run(tmp_path / "in", mask="none", rule="max").image[0, 0].argmax() == column
