"""Dates in file names."""

import pytest

from cloudfree.io.dates import find_time


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("S2A_MSIL2A_20221005T115411_N0400_R023_T29UNU_20221006T164454", "2022-10-05 11:54"),
        ("LC08_L2SP_005009_20150710_20200908_02_T2_SR_B1", "2015-07-10 00:00"),
        ("MOD09GA.A2008296.h14v17.006.2015181011753", "2008-10-22 00:00"),
        ("MOD09GA.A2008296.h14v17.006.20150630011753", "2008-10-22 00:00"),
        ("MOD09GA.A2020101.h14v17", "2020-04-10 00:00"),
        ("HLS.L30.T01GEL.2021001T213113.v1.5.B04", "2021-01-01 21:31"),
        ("s2_ROIs2017_146_ImgNo_4_2018-02-25_patch_0", "2018-02-25 00:00"),
        ("S2_20220613_made_2024-01-31", "2022-06-13 00:00"),
        ("export-0000000000-0000012544", None),
        ("2021366", None),
    ],
)
def test_the_date_in_a_name(name, expected):
    found = find_time(name)
    assert (found and f"{found:%Y-%m-%d %H:%M}") == expected
