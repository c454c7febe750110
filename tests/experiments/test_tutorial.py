from docs.manual import ROOT
from experiments import tutorial


def test_the_pictures_are_drawn_under_the_names_that_the_manual_uses(tmp_path):
    tutorial.main(["--out", str(tmp_path)])
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert len(drawn) == 4
    assert drawn <= {path.name for path in (ROOT / "docs" / "images").iterdir()}
