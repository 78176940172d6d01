"""Nothing that was typed is dropped, and no secret is taken."""

from datetime import date
from pathlib import Path

import pytest

from cloudfree import InputError, Job
from cloudfree.geo.crs import parse_crs
from cloudfree.io.filters import Condition, Exclusion
from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.files import build_job
from cloudfree.jobs.training import Training
from cloudfree.sensors import get_sensor
from cloudfree.service.deployments import read_deployments
from tests.support import servers
from tests.support.scenes import flat, write_raster

SECRET = "NotARealSecret123"
URLS = [
    f"https://example.test/a.tif?sv=2021&sig={SECRET}",
    f"https://example.test/a.tif?t={SECRET}",
    f"https://example.test/a.tif;jsessionid={SECRET}",
    *(f"https://example.test/a.tif?k={own}" for own in ("Zq81xKp0", "1234567890123", "aBcDe.fg")),
    f"https://example.test/a.tif#access_token={SECRET}",
    f"https://me:a,{SECRET}@example.test/a.tif",
    f"s3://key:{SECRET}/x@bucket/a.tif",
    f"/vsicurl/https://example.test/a.tif?auth={SECRET}",
    Path(f"https://example.test/a.tif?sig={SECRET}"),
]


@pytest.mark.parametrize("kind", [Job, Training, Assessment])
def test_no_option_takes_a_secret_or_repeats_it(kind):
    for name in kind.model_fields:
        for value in (*URLS, ["scl", URLS[0]], f"ours={URLS[0]}"):
            with pytest.raises(InputError, match=r"holds a (token|password)") as refusal:
                build_job(kind, None, {name: value})
            assert SECRET not in str(refusal.value)


def test_a_deployment_takes_none_either(tmp_path):
    (tmp_path / "own.yaml").write_text(
        "deployments:\n- name: own\n  entrypoint: cloudfree.flows.composite.composite\n"
        f"  parameters: {{job: {{like: '{URLS[0]}'}}}}"
    )
    with pytest.raises(InputError, match="deployment own holds a token"):
        read_deployments(tmp_path / "own.yaml")


@pytest.mark.parametrize(
    "url",
    [
        "http://h:80/a@b.tif",
        "http://h/a.tif?version=2&dl=1",
        "http://h/get?f=S2_20240101.tif",
        "http://h/get?name=bolzano_2022&product=sentinel-2-l2a&code=DE&author=me",
    ],
)
def test_a_harmless_address_is_kept_whole(url):
    assert Job(like=url).like == url


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("2021-06-01 2021-06-06", [1, 6]),
        ("2021-06-01T10:00:00Z 2021-06-06T10:00:00Z", [1, 6]),
        ("2021-06-01 ..2021-06-03", [1, 2, 3]),
        ("2021-06-01 to 2021-06-03", [1, 2, 3]),
        ("2021-06-01/2021-06-03 2021-06-09", [1, 2, 3, 9]),
        ("2021-06-01 - 2021-06-03", [1, 2, 3]),
        ("2021-06-01T00:00:00Z/2021-06-02T23:59:59Z", [1, 2]),
        ("June 2021", [*range(1, 31)]),
        ("3 June, 2021", [3]),
        ("2021/06/03", [3]),
    ],
)
def test_every_day_of_an_exclude_is_left_out(text, days):
    entries = list(map(Exclusion.parse, Job(exclude=text).exclude))
    assert [n for n in range(1, 31) if any(e.takes([], date(2021, 6, n)) for e in entries)] == days


@pytest.mark.parametrize(
    "options",
    [
        {"exclude": "2021-06-01,06"},
        {"exclude": "2021-06-01 and 2021-06-06"},
        {"exclude": "2021-06-01 S2*06"},
        {"exclude": "S2_L2A_2021-06-01 S2_L2A_2021-06-06"},
        {"exclude": "3-5 June 2021"},
        {"exclude": "2021-06-03_2021-06-05"},
        {"start": "2021-06-01 2021-06"},
        {"season": "2021-06-01..2021-06-06 2021-06"},
        {"sensor": "sentinel2-l2a,landsat-l2"},
        {"sensor": "sentinel2-l2a landsat-8"},
        {"sensor": "sentinel2-l2a/sentinel2-l1c"},
        {"crs": "foo"},
    ],
)
def test_leftover_text_is_an_error(planned, tmp_path, options):
    for day in (1, 6, 11):
        write_raster(tmp_path / f"in/S2_L2A_2021-06-{day:02}.tif", flat(500), ["red"])
    with pytest.raises(InputError, match=next(iter(options))):
        planned(tmp_path / "in", **options)


def test_a_query_on_a_time_takes_one_time():
    with pytest.raises(ValueError, match="not one time"):
        Condition.parse("datetime>2022-06-11 2022-06-13").holds(
            {"datetime": "2022-06-12T10:00:00Z"}
        )


def test_names_as_catalogues_spell_them_still_do():
    names = ["COPERNICUS/S2_SR_HARMONIZED", "MYD13Q1.061", "HLSS30_2.0", "VJ109GA", "landsat-c2-l2"]
    assert [get_sensor(each).name for each in names] == [
        "sentinel2-l2a",
        "mod13",
        "hls",
        "vnp09ga",
        "landsat-l2",
    ]
    assert parse_crs("WGS84").is_geographic


def test_a_flag_that_is_given_twice_loses_neither_value(tmp_path):
    files = [
        write_raster(tmp_path / f"S2_L2A_2021-06-0{n}.tif", flat(500), ["red"]) for n in (1, 2)
    ]
    flags = ("search", "--source", files[0], "--source", files[1], "--store", tmp_path / "store")
    assert all(f"2021-06-0{n}" in servers.cloudfree(*flags).stdout for n in (1, 2))
    refused = servers.cloudfree(*flags, "--sensor", "hls", "--sensor=landsat-8")
    assert "--sensor takes one value" in refused.stderr
