from experiments.seeds import print_table


def test_the_table_gives_the_mean_and_the_range(capsys):
    print_table([{"rule": {"peak": peak}} for peak in (1.0, 5.0, 1.5)])
    assert capsys.readouterr().out.splitlines() == [
        "       peak",
        "rule   2.500 (1.000 to 5.000)",
    ]
