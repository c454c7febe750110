import torchgnep as tg
from experiments import table


def test_the_papers_totals():
    solved = [row for row in table.paper_rows() if row["solved"]]
    assert (len(solved), sum(row["i_total"] for row in solved)) == (33, 183_159)


def test_solvers_can_be_rerun_alone_and_the_table_stays_whole(tmp_path, capsys):
    arguments = ["--out", str(tmp_path), "--problems", "A.11", "A.12"]
    table.main(arguments)
    first = capsys.readouterr().out

    table.main([*arguments, "--solvers", "default"])

    assert capsys.readouterr().out == first
    assert "| A.11 | 0 | 7 / 306 / 4 / 8e-05 | 7 / " in first
    assert first.count("| 2 of 2 |") == len(table.TITLES)
    assert (tmp_path / "table.png").stat().st_size > 0


def test_the_rows_are_those_of_the_paper():
    rows = [
        (example.name, len(example.game.players), len(start), start[0].item())
        for example in map(tg.collection.load, tg.collection.names())
        for start in example.starts
    ]
    assert rows == [(r["example"], r["N"], r["n"], r["x0"]) for r in table.paper_rows()]
