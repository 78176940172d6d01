"""CSV files as spreadsheets save them."""

import pytest

from cloudfree.errors import InputError
from cloudfree.models.labels.vectors import point_features


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#####"])
def test_a_spreadsheet_error_is_not_taken_for_a_comment(tmp_path, cell):
    (tmp_path / "points.csv").write_text(f"lon,lat,class\n# checked\n{cell},46.5,forest\n")
    with pytest.raises(InputError, match="line 3: lon is"):
        point_features(tmp_path / "points.csv", None, None)
