"""Options and job files."""

from datetime import date

import pytest

from cloudfree import InputError, Job
from cloudfree.jobs.files import build_job

CLEAN = """\
source: scenes
bbox: [11.3, 46.4, 11.4, 46.5]
start: 2022-06-13
end: 2022-06-30
max-cloud: 20
bands: [red, nir]
rule: median
"""


def load(folder, text, encoding="utf-8"):
    (folder / "job.yaml").write_bytes(text.encode(encoding))
    return build_job(Job, folder / "job.yaml", {})


def test_paths_in_a_job_file_are_relative_to_it_and_flags_win(tmp_path):
    job = load(tmp_path, CLEAN)
    assert (job.source, job.start, job.max_cloud, job.bands) == (
        str(tmp_path / "scenes"),
        date(2022, 6, 13),
        20,
        ("red", "nir"),
    )
    changed = build_job(
        Job, tmp_path / "job.yaml", {"rule": ["p40", "max"], "region": "a.gpkg", "end": None}
    )
    assert (changed.rule, changed.bbox, changed.end) == (("p40", "max"), None, date(2022, 6, 30))
    assert Job(**job.options()) == job


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_any_unicode_encoding(tmp_path, encoding):
    assert load(tmp_path, CLEAN.replace("\n", "\r\n"), encoding) == load(tmp_path, CLEAN)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_an_encoding_that_the_file_does_not_name_is_not_guessed(tmp_path, encoding):
    with pytest.raises(InputError, match=r"may be UTF-16\. Save it as UTF-8"):
        load(tmp_path, CLEAN, encoding)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *(
            ("2022-06-13", day)
            for day in (
                "2022/06/13",
                "20220613",
                "13.06.2022",
                "6/13/2022",
                "13 June 2022",
                "Jun 13, 2022",
                "2022-6-13",
                "2022-06-13T00:00:00Z",
            )
        ),
        ("2022-06-30", "2022-06"),
        ("max-cloud: 20", "Max_Cloud :\t020"),
        ("median", "MEDIAN "),
        ("[red, nir]", "red; nir"),
        ("[11.3, 46.4, 11.4, 46.5]", "11.3 46.4 11.4 46.5"),
        ("[11.3, 46.4, 11.4, 46.5]", "{West: 11.3, south: 46.4, east: 11.4, north: 46.5}"),
        ("rule:", "\n\nchunk:\nrule:"),
    ],
)
def test_other_spellings_give_the_same_job(tmp_path, clean, typed):
    assert load(tmp_path, CLEAN.replace(clean, typed)) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("max-cloud", "max-clouds", "Unknown option 'max-clouds'. Did you mean 'max-cloud'"),
        ("2022-06-13", "01/06/2022", "day-month or month-day"),
        ("2022-06-13", "2022-06-31", "--start: '2022-06-31' is not a date"),
        ("2022-06-13", "2022-07-01", "is after --end"),
        ("rule: median", "start: 2022-06-01", "line 7: 'start' is given twice"),
        ("rule: median", "Start: 2022-06-01", "given twice"),
        ("[red, nir]", "[red, nir", "line 7"),
        ("20\n", "120\n", "--max-cloud: '120'"),
        ("11.3, 46.4, 11.4, 46.5", "11.4, 46.4, 11.3, 46.5", "west and east swapped"),
        ("11.3, 46.4, 11.4, 46.5", "11.3, 46.5, 11.4, 46.4", "south and north swapped"),
        ("11.3, 46.4, 11.4, 46.5", "-33, 150, -32, 151", "latitude and longitude look swapped"),
        ("11.3, 46.4, 11.4, 46.5", "679220, 5148340, 684340, 5153460", "not in degrees"),
        ("11.3, 46.4, 11.4, 46.5", "11,3, 46,4, 11,4, 46,5", "needs 4 numbers"),
        ("11.3,", "nan,", "finite"),
        ("rule: median", "memory: 4", "with a unit"),
        ("rule: median", "offset: 1000", "give -1000"),
        ("scenes", "https://me:hush@example.test/stac", "holds a password"),
    ],
)
def test_a_mistake_is_named(tmp_path, clean, typed, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CLEAN.replace(clean, typed))
