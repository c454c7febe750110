import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.readers.table import read_table

FEATURES = [[0.5, 1200.25], [-2.0, 3.0], [0.001, 4.0]]
LABELS = [True, False, True]


def read(folder, text, **options):
    path = folder / "table.csv"
    path.write_text(text, encoding="utf-8")
    return read_table(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,y\n0.5,1200.25,1\n-2,3,0\n1e-3,4,1\n",
        "\ufeffa;b;y\r\n0,5;1.200,25;1\r\n-2;3;0,0\r\n0,001;4;1,0",
        "sep=;\na;b;y\n0,5;1 200,25;1\n\N{MINUS SIGN}2;3;0\n0,001;4;1",
        'a,b,y\n"0,5","1200,25",1\n-2,3,0\n"0,001",4,1\n',
        'a, b, y\n0.5, "1,200.25", TRUE\n-2, 3, false\n.001, 4, True\n',
        "Mail, 1999\n\na\tb\ty\n0.5\t1200.25\t1\n\t\t\n-2\t3\t-1\n0.001\t4\t+1\n\n",
        "Mail, 1999\nSecond title,,,\na,b,y,\n0.5,1200.25,1,\n-2,3,0,\n0.001,4,1,\n",
        "    a        b  y\n  0.5  1200.25  1\n   -2        3  0 \n0.001        4  1\n",
        ",a,b,y\n0,0.5,1200.25,1\n1,-2,3,0\n2,0.001,4,1\n",
        ";a;;b;y\n;0.5;;1200.25;1\n;-2;;3;0\n;0.001;;4;1\n",
    ],
)
def test_ways_to_save_one_table_give_that_table(tmp_path, text):
    table = read(tmp_path, text)
    assert table.features.tolist() == FEATURES
    assert table.labels.tolist() == LABELS
    assert table.names == ["a", "b"]


@pytest.mark.parametrize("top", ["", "A title\n", "0,1,2\n"])
def test_no_example_is_lost_without_a_named_header(tmp_path, top):
    table = read(tmp_path, top + "0.5,1200.25,1\n-2,3,0\n0.001,4,1\n")
    assert table.features.tolist() == FEATURES


@pytest.mark.parametrize("label", ["kind", "1"])
def test_the_label_column_and_the_positive_class_can_be_chosen(tmp_path, label):
    text = "kind,a;,b\nSpam,0.5,1200.25\nham,-2,3\nspam,0.001,4\n"
    table = read(tmp_path, text, label=label, positive="spam")
    assert table.features.tolist() == FEATURES
    assert table.labels.tolist() == LABELS
    assert table.names == ["a;", "b"]


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_an_ambiguous_decimal_mark_can_be_given(tmp_path, decimal, value):
    table = read(tmp_path, "1.234;1\n2;0\n", decimal=decimal)
    assert table.features.tolist() == [[value], [2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no table"),
        ("a,b,y\n", "no row is made of numbers"),
        ("a,b,y\n1,2,1\n3,0\n5,6,0\n", "line 3 has 2 cells, but most rows have 3"),
        ("a,b,y\n1,2,\n3,4,\n", "the column 'y' has no values"),
        ("1,1\n1,2,1\n5,6,0\n", "line 1 has 2 cells"),
        ("a,y\n1,5,1\n2,5,0\n", "line 1 has 2 cells.*unquoted separator"),
        ("a,b,y\n1,2,1\n3,,0\n", "line 3, 'b': '' is not a finite number"),
        ("?,?,1\n1,2,1\n3,4,0\n", "line 1, 'column 1': '\\?' is not"),
        ("NA,NA,yes\n1,2,no\n3,4,yes\n", "line 1, 'column 1': 'NA' is not"),
        ("a,b,y\nNA,NA,yes\n1,2,no\n3,4,yes\n", "line 2, 'a': 'NA' is not"),
        ("a,b,y\n,,no\n-,-,yes\n1,2,no\n3,4,yes\n", "line 2, 'a': '' is not"),
        ("a,b,y\nkg,m,\n?,#N/A,no\n1,2,no\n3,4,yes\n", "line 3, 'a': '\\?' is not"),
        ("a,b,y\n1,2,1\n3,nan,0\n", "line 3, 'b': 'nan' is not"),
        ("a;b;y\n1,5;2,5;1\n3.5;4;0\n", "line 3, 'a': '3.5' is not"),
        ("a;y\n1.234;1\n2;0\n", "could be 1.234 or 1234.*--decimal"),
        ("a,y\n1,1\n2,0\n3,2\n", r"3 values.*'2' \(line 4\).*--label"),
        ("a,y\n1,spam\n2,ham\n", "--positive"),
    ],
)
@pytest.mark.filterwarnings("ignore:Line 2 is taken for units")
def test_a_faulty_table_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(tmp_path, text)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    seed=st.integers(0, 1000),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "|.", ",,", " ."]),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_is_read_back(
    tmp_path_factory, seed, style, header, encoding
):
    random = np.random.default_rng(seed)
    features = random.normal(size=(6, 3)) * 10.0 ** random.integers(-8, 8, size=3)
    frame = pd.DataFrame(features, columns=["größe", "b c", "d;e,f"])
    frame["y"] = [1, 0] * 3
    path = tmp_path_factory.mktemp("table") / "table.csv"
    options = {"sep": style[0], "decimal": style[1], "encoding": encoding}
    frame.to_csv(path, header=header, index=header and style != " .", **options)

    table = read_table(path)
    np.testing.assert_array_equal(table.features, features)
    assert table.labels.tolist() == [True, False] * 3


@pytest.mark.parametrize(
    ("top", "separator"),
    [
        ("a,b,y\nkg,m/s,-", ","),
        ("a,b,y\nyears,euros,class", ","),
        ("a,b,y\nkg,kg,", ","),
        ("a,b,y\nkg,,", ","),
        ("Survey\n\na,b,y\n[kg],[m],[-]", ";"),
        ("a,b,y\n(kg),(m),-", " "),
    ],
)
def test_a_row_of_units_is_left_out_with_a_warning(tmp_path, top, separator):
    text = f"{top}\n0.5,1200.25,1\n-2,3,0\n0.001,4,1\n".replace(",", separator)
    with pytest.warns(UserWarning, match="taken for units"):
        table = read(tmp_path, text, label="y")
    assert table.names == ["a", "b"]
    assert table.features.tolist() == FEATURES


@pytest.mark.parametrize(
    "text",
    [
        "Mail of May\na b y\n1 2 y\n3 4 n\n",
        "Mail, May, draft\n\na,b,y\n1,2,y\n3,4,n\n",
        "input,input,output\na,b,y\n1,2,y\n3,4,n\n",
    ],
)
def test_a_title_as_wide_as_the_table_is_no_header(tmp_path, text):
    assert read(tmp_path, text).names == ["a", "b"]
