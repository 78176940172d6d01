"""An error matrix loses no column."""

import pytest

from cloudfree.accuracy import areas
from cloudfree.pipeline.studies.areas import read_matrix


@pytest.mark.parametrize(
    ("text", "names", "accuracy"),
    [
        (
            "class,Forest,Crop,Water,hectares\nForest,40,5,55,1000\nCrop,5,95,0,1000",
            "Forest|Crop|Water",
            0.675,
        ),
        (
            "map,A (dense),A (open),Total,hectares (2020)\nA (dense),40,10,50,1\nA (open),5,95,100,1",
            "A (dense)|A (open)",
            0.875,
        ),
        (
            "map,A (ref),B (ref),All points,User's,hectares\nA,40,10,50,0.8,1\nB,5,95,100,0.95,1\nTotal,45,105,150,,2",
            "A|B",
            0.875,
        ),
        (",map,A,B,hectares\n,A,40,10,1\n,B,5,95,1", "A|B", 0.875),
    ],
)
def test_every_class_counts_and_nothing_else(tmp_path, text, names, accuracy):
    (tmp_path / "matrix.csv").write_text(text)
    counts, hectares, found, notes = read_matrix(tmp_path / "matrix.csv", None)
    assert found == names.split("|")
    assert areas.estimate(counts, hectares, found)["overall_accuracy"]["estimate"] == pytest.approx(
        accuracy
    )
    assert ("Water" in names) == any("no class 'Water'" in note for note in notes)
