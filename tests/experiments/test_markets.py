from experiments import markets
from tests.small_games import close


def test_the_firm_that_needs_both_pipelines_is_squeezed_out(tmp_path):
    quantities = markets.main(["--out", str(tmp_path)])
    close(quantities[48], [1.5, 1.5, 0.5])  # At the intercept 6, no pipeline is full.
    close(quantities[-1], [3, 0, 4], atol=1e-6)
    assert (tmp_path / "markets.png").stat().st_size > 0
