"""Folders as other tools leave them, each written here from its maker's own description."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cloudfree.errors import InputError
from tests.support import scenes
from tests.support.results import NODATA

JUNK = scenes.noise(7, (64, 64), 1, 200).astype("uint8")


def numbered(pattern, numbers, bands):
    return {pattern.format(number): band for number, band in zip(numbers, bands, strict=True)}


def stack(order, bands, dtype="int16"):
    """``order`` has, for each of a file's bands, its place in red, green, blue, nir, or None."""
    return np.array([JUNK if at is None else bands[at] for at in order], dtype)


def browser(day, bands, coded):
    name = f"{day}-00_00_{day}-23_59_Sentinel-2_L2A_"
    masked = [np.stack([band / 1e4, JUNK > 0]).astype("f4") for band in bands]
    return numbered(name + "B0{}_(Raw)", "4328", masked) | {
        name + "True_color": np.stack([JUNK] * 3),
        name + "NDVI": JUNK,
    }


def theia(day, bands, coded):
    name = f"SENTINEL2B_{day:%Y%m%d}-101559-459_L2A_T32TPS_C_V2-2_"
    files = numbered(name + "FRE_B{}", "4328", bands) | numbered(
        name + "SRE_B{}", "4328", bands + 99
    )
    return files | {
        f"MASKS/{name}CLM_R1": coded(0, 11, 33, "u1"),
        f"MASKS/{name}MG2_R1": JUNK,
        name + "ATB_R1": np.stack([JUNK] * 2),
    }


def espa(day, bands, coded):
    name = f"LE07_L1TP_192028_{day:%Y%m%d}_20220801_01_T1_"
    files = numbered(name + "sr_band{}", "3214", bands) | numbered(
        name + "toa_band{}", "3214", bands + 99
    )
    sides = dict.fromkeys([name + "sr_cloud_qa", name + "radsat_qa", name + "b3"], JUNK)
    return (
        files
        | sides
        | {name + "pixel_qa": coded(66, 224, 72), name + "solar_zenith_band4": bands[0] * 0 + 3000}
    )


def before_collections(day, bands, coded):
    name = f"LC8192028{day:%Y%j}LGN00_"
    return numbered(name + "sr_band{}", "4325", bands) | {
        name + "cfmask": coded(0, 4, 2, "u1"),
        name + "cfmask_conf": JUNK,
    }


def usgs(day, bands, coded):
    name = f"LC09_L2SP_192028_{day:%Y%m%d}_20220801_02_T1_"
    stored = np.rint((bands / 1e4 + 0.2) / 2.75e-5).astype("u2")
    sides = {
        name + "ST_B10": stored[0],
        name + "SR_QA_AEROSOL": JUNK,
        name + "QA_RADSAT": stored[0] * 0,
    }
    return (
        numbered(name + "SR_B{}", "4325", stored)
        | sides
        | {name + "QA_PIXEL": coded(21824, 22280, 23888)}
    )


def australia(satellite, numbers):
    def files(day, bands, coded):
        name = f"ga_{satellite}_{{}}_3-2-1_090084_{day}_final_"
        own = numbered(name.format("nbart") + "band0{}", numbers, bands)
        own |= numbered(name.format("nbar") + "band0{}", numbers, bands + 99)
        sides = {
            name.format("oa") + each: JUNK
            for each in ("nbart-contiguity", "s2cloudless-mask", "solar-zenith")
        }
        return own | sides | {name.format("oa") + "fmask": coded(1, 2, 3, "u1")}

    return files


def sen2r(day, bands, coded):
    name = f"{{0}}/S2A2A_{day:%Y%m%d}_022_my-farm_{{0}}_10"
    return {
        name.format("BOA"): stack(
            [None, 2, 1, 0, None, None, None, 3, None, None, None], bands, "u2"
        ),
        name.format("SCL"): coded(4, 9, 3, "u1"),
        name.format("RGB432B"): np.stack([JUNK] * 3),
        name.format("MSAVI2"): bands[0],
    }


def modistsp(day, bands, coded):
    name = f"{{0}}/MOD09GA_{{0}}_{day:%Y_%j}"
    files = numbered(name, ("b1_Red", "b4_Green", "b3_Blue", "b2_NIR"), bands)
    return files | {
        name.format("State_1km"): coded(8, 9, 12),
        name.format("cld_state"): JUNK,
        name.format("Sun_Zen"): bands[0],
    }


def force(satellite, order):
    def files(day, bands, coded):
        name = f"X0069_Y0043/{day:%Y%m%d}_LEVEL2_{satellite}_"
        return {
            name + "BOA": stack(order, bands),
            name + "QAI": coded(64, 4, 8, "i2"),
            name + "CLD": bands[0],
            name + "HOT": bands[1],
        }

    return files


def planet(order, suffix):
    def files(day, bands, coded):
        name, classes = f"PSScene/{day:%Y%m%d}_092630_16_2439_3B_", coded(0, 5, 2)
        udm2 = np.array([*(classes == band for band in range(6)), JUNK, JUNK * 0], "u1")
        return {
            f"{name}AnalyticMS_SR{suffix}": stack(order, bands, "u2"),
            f"{name}AnalyticMS_clip": stack(order, bands + 99, "u2"),
            f"{name}AnalyticMS_DN_udm_clip": JUNK,
            f"{name}udm2_clip": udm2,
        }

    return files


def earth_engine(day, bands, coded):
    name = f"{day:%Y%m%d}T101559_{day:%Y%m%d}T102000_T32TPS."
    return numbered(name + "B{}", "4328", bands.astype("u2")) | {
        name + "SCL": coded(4, 9, 3),
        name + "TCI_R": JUNK,
    }


PRODUCERS = {
    "browser": (browser, "sentinel2-l2a"),
    "theia": (theia, "sentinel2-l2a"),
    "espa": (espa, "landsat-l2"),
    "before collections": (before_collections, "landsat-l2"),
    "usgs": (usgs, "landsat-l2"),
    "dea landsat 8": (australia("ls8c", "4325"), "landsat-l2"),
    "dea landsat 5": (australia("ls5t", "3214"), "landsat-l2"),
    "dea sentinel-2": (australia("s2bm", "4328"), "sentinel2-l2a"),
    "sen2r": (sen2r, "sentinel2-l2a"),
    "modistsp": (modistsp, "mod09ga"),
    "force sentinel-2": (
        force("SEN2A", [2, 1, 0, None, None, None, 3, None, None, None]),
        "sentinel2-l2a",
    ),
    "force landsat": (force("LND08", [2, 1, 0, 3, None, None]), "landsat-l2"),
    "planet 4": (planet([2, 1, 0, 3], "_harmonized_clip"), "planetscope"),
    "planet 8": (planet([None, 2, None, 1, None, 0, None, 3], "_8b_clip"), "planetscope"),
    "earth engine": (earth_engine, "sentinel2-l2a"),
}


def write(folder, producer, ground, rename="{}.tif", days=5):
    for at, day in enumerate(ground.days[:days]):
        files = producer(day, ground.bands[at], lambda *codes, at=at: ground.coded(*codes)[at])
        for name, values in files.items():
            path = folder / name
            scenes.write_raster(path.with_name(rename.format(path.name)), values)
    return folder


@pytest.mark.parametrize("rename", ["{}.tif", "clip_{}_aoi.GTiff"])
@pytest.mark.parametrize("producer", PRODUCERS)
def test_bands_scale_dates_and_mask_are_known_without_a_flag(
    planned, tmp_path, ground, producer, rename
):
    files, sensor = PRODUCERS[producer]
    masked = producer != "browser"
    found = planned(
        write(tmp_path / "in", files, ground, rename), mask="qa" if masked else "none", strict=True
    )
    assert (found.plan.sensor, found.plan.skipped) == (sensor, ())
    assert [(each.time.date(), len(each.scenes)) for each in found.plan.passes] == [
        (day, 1) for day in ground.days[:5]
    ]
    assert_allclose(found.bands, ground.bands[:5], atol=1)
    if masked:
        assert_array_equal(found.classes, ground.classes[:5])


def test_the_sensor_chooses_among_a_products_kinds(planned, tmp_path, ground):
    found = planned(write(tmp_path / "in", espa, ground, days=2), sensor="landsat-toa", mask="qa")
    assert_array_equal(found.bands, ground.bands[:2] + 99)


def test_the_browsers_data_mask_marks_gaps(planned, tmp_path):
    name = "2022-06-12-00:00_2022-06-12-23:59_Sentinel-2_L1C_B04_(Raw).tiff"
    scenes.write_raster(tmp_path / "in" / name, np.array([JUNK * 0 + 51, JUNK > 99], "u1"))
    assert_array_equal(planned(tmp_path / "in").bands[0, 0], np.where(JUNK > 99, 2000, NODATA))


@pytest.mark.parametrize(
    ("name", "count", "advice"),
    [
        ("2022-06-12-00_00_2022-06-12-23_59_Sentinel-2_L2A_True_color.tiff", 3, "raw bands"),
        ("20220612_092630_16_2439_3B_AnalyticMS.tif", 4, "radiance"),
    ],
)
def test_side_products_alone_say_what_to_download(planned, tmp_path, name, count, advice):
    scenes.write_raster(tmp_path / "in" / name, np.stack([JUNK] * count))
    with pytest.raises(InputError, match=advice):
        planned(tmp_path / "in")


def test_a_catalogue_of_a_producers_files(planned, tmp_path, ground):
    folder = write(tmp_path / "in", australia("ls8c", "4325"), ground, days=1)
    assets = {f"asset{n}": {"href": str(path)} for n, path in enumerate(sorted(folder.iterdir()))}
    item = {
        "type": "Feature",
        "id": "a",
        "properties": {"datetime": "2022-06-02T00:00:00Z"},
        "assets": assets,
    }
    scenes.save_item(tmp_path / "items", item)
    found = planned(tmp_path / "items/a/item.json", mask="qa")
    assert_array_equal(found.bands, ground.bands[:1])
    assert_array_equal(found.classes, ground.classes[:1])


@pytest.mark.parametrize(
    ("name", "names", "stored"),
    [
        ("SENTINEL2B_20220602-101559-459_L2A_T32TPS_C_V2-2_FRE_stack", ["B4", "B8"], 1),
        ("LC08_L1TP_192028_20220602_20220801_01_T1_sr_stack", ["sr_band4", "sr_band5"], 1),
        ("LC08_L2SP_192028_20220602_20220801_02_T1", ["SR_B4", "SR_B5"], 2.75e-5),
        ("LE07_2002-06-02", ["B3", "B4", "Fmask"], 1),
    ],
)
def test_a_users_own_stack_of_a_producers_files(planned, tmp_path, ground, name, names, stored):
    right = ground.bands[np.argmin(ground.cloud.mean((1, 2))), [0, 3]].clip(max=6000)
    values = right if stored == 1 else np.rint((right / 1e4 + 0.2) / stored).astype("int16")
    scenes.write_raster(tmp_path / f"in/{name}.tif", [*values, values[0] * 0][: len(names)], names)
    scenes.write_raster(tmp_path / f"in/{name}_preview.tif", np.stack([JUNK] * 3))
    found = planned(tmp_path / "in")
    assert_allclose(found.bands[0], right, atol=1)
    assert found.plan.skipped == ()
