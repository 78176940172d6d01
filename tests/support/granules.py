"""Generated MODIS granules, with the names, scales and offsets of a real MYD021KM header."""

import re

import numpy as np

HEADER = "modis/headers-l1b-mod03-mod35-mod13/MYD021KM.A2002226.0000.005.2009193222735.das.txt"
DATA_SETS = ("EV_250_Aggr1km_RefSB", "EV_500_Aggr1km_RefSB", "EV_1KM_RefSB", "EV_1KM_Emissive")


def two_scans(data):
    """Real longitudes and latitudes, (20, 1354)."""
    import h5py

    with h5py.File(data / "modis/mod03-two-scans/modis_test_data.h5") as file:
        return file["lon_1km"][:].astype("float32"), file["lat_1km"][:].astype("float32")


def header(data, name):
    """A data set's band names, scales and offsets."""
    block = re.search(rf" {name} {{(.*?)}}", (data / HEADER).read_text(), re.S)[1]
    found = re.findall(r"Float32 ((?:radiance|reflectance)_\w+) (.*);", block)
    numbers = {key: [float(each) for each in values.split(",")] for key, values in found}
    return numbers | {"band_names": re.search(r'band_names "(.*)"', block)[1]}


def write(path, layers, attributes=None, dead=None):
    from pyhdf.SD import SD, SDC

    path.parent.mkdir(parents=True, exist_ok=True)
    file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
    for name, values in layers.items():
        data_set = file.create(name, getattr(SDC, values.dtype.name.upper()), values.shape)
        data_set[:] = values
        for key, value in (attributes or {}).get(name, {}).items():
            data_set.attr(key).set(SDC.CHAR8 if isinstance(value, str) else SDC.FLOAT32, value)
        data_set.endaccess()
    if dead:
        file.attr("Dead Detector List").set(SDC.INT8, dead)
    file.end()
    return path


def write_granule(folder, data, counts, when="A2024100.1030", satellite="MOD", **options):
    """Two scans on real ground. ``counts`` maps band numbers to scaled integers; others are 5000.

    Options: ``zenith`` in degrees, ``mask`` as MOD35's first byte, ``mod03``, ``uncertain``.
    """
    lon, lat = two_scans(data)
    zenith = np.broadcast_to(np.rint(np.multiply(options.get("zenith", 60), 100)), lon.shape)
    full = {"Longitude": lon, "Latitude": lat, "SolarZenith": zenith.astype("int16")}
    ties = {name: values[2::5, 2::5].copy() for name, values in full.items()}
    attributes, layers = {name: header(data, name) for name in DATA_SETS}, dict(ties)
    for name in DATA_SETS:
        bands = attributes[name]["band_names"].split(",")
        planes = [np.broadcast_to(counts.get(band, 5000), lon.shape) for band in bands]
        layers[name] = np.array(planes).astype("uint16")
        doubts = [np.broadcast_to(options.get("uncertain", {}).get(b, 0), lon.shape) for b in bands]
        layers[f"{name}_Uncert_Indexes"] = np.array(doubts, "uint8")
    listed = re.search(r"Dead_Detector_List (.*);", (data / HEADER).read_text())[1]
    dead = [int(each) for each in listed.split(",")] if satellite == "MYD" else None

    def named(product):
        return folder / f"{satellite}{product}.{when}.061.2024200000000.hdf"

    if options.get("mod03"):
        write(named("03"), full)
    if "mask" in options:
        mask = np.zeros((6, *lon.shape), "uint8")
        mask[0] = options["mask"]
        own = {name.replace("rZ", "r_Z"): values[:, :270].copy() for name, values in ties.items()}
        write(named("35_L2"), own | {"Cloud_Mask": mask.view("int8")})
    return write(named("021KM"), layers, attributes, dead)
