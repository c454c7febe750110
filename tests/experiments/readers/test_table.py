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


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("0,1,2,yes\n3,4,5,no\n6,7,8,yes\n", None),
        ("0,1,2,yes\n3,4,5,no\n6,7,8,no\n", None),
        ("0,1,2,3\n3,4,5,1\n6,7,8,3\n", None),
        ("0,1,2,3\n1,4,5,7\n0,7,8,9\n", "1"),
        ("yes,0,1,2\nno,3,4,5\nyes,6,7,8\n", "1"),
    ],
)
def test_an_example_that_counts_upwards_is_kept(tmp_path, text, label):
    with pytest.warns(UserWarning, match="Line 1 is kept as an example.*--header"):
        assert read(tmp_path, text, label=label).features.shape == (3, 3)


@pytest.mark.parametrize(
    "title", ["", "Sales\n", "Sales, by year\n", "# Sales by year\n"]
)
@pytest.mark.parametrize("label", [None, "label", "3"])
@pytest.mark.parametrize("names", [["2019", "2020"], ["a", "2020"], ["0", "1"]])
@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("yes", "no")])
def test_names_may_be_numbers(tmp_path, title, label, names, yes, no):
    rows = f"0.5,1200.25,{yes}\n-2,3,{no}\n0.001,4,{yes}\n"
    with pytest.warns(UserWarning, match="taken for the header, since 'label'"):
        table = read(tmp_path, f"{title}{','.join(names)},label\n{rows}", label=label)
    assert table.names == names
    assert table.features.tolist() == FEATURES
    assert table.labels.tolist() == LABELS


@pytest.mark.parametrize("top", ["2019,2020,2021", "400.5,401.5,y"])
def test_names_that_could_be_a_faulty_example_need_the_option(tmp_path, top):
    text = f"{top}\n0.5,1200.25,1\n-2,3,0\n0.001,4,1\n"
    with pytest.raises(ValueError, match="If line 1 holds the columns' names"):
        read(tmp_path, text)
    assert read(tmp_path, text, header=True).features.tolist() == FEATURES


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("names", ["123", "729", ["u", "v", "w"]])
def test_what_r_writes_is_read(tmp_path, names, separator, header):
    text = '"a" "b" "y"\n"{}" 0.5 1200.25 TRUE\n"{}" -2 3 FALSE\n"{}" 0.001 4 TRUE\n'
    table = read(tmp_path, text.format(*names).replace(" ", separator), header=header)
    assert table.names == ["a", "b"]
    assert table.features.tolist() == FEATURES
    assert table.labels.tolist() == LABELS


@pytest.mark.parametrize(
    "text",
    [
        "a b y\n1 0.5 1200.25 1\n2 -2 3 0\n3 0.001 4 1\n",
        '"1" 0.5 1200.25 1\n"2" -2 3 0\n"3" 0.001 4 1\n',
    ],
)
def test_doubtful_row_names_are_left_out_with_a_warning(tmp_path, text):
    with pytest.warns(UserWarning, match="first column is taken for row"):
        assert read(tmp_path, text).features.tolist() == FEATURES


@pytest.mark.parametrize(
    "text", ["a y\n7 5 1\n2 6 0\n", '"a";"y"\n"7";"5";"1"\n"2";"6";"0"\n']
)
def test_a_short_header_costs_no_feature(tmp_path, text):
    with pytest.raises(ValueError, match="line 1 has 2 cells"):
        read(tmp_path, text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delimiter", " \t,;")
@pytest.mark.parametrize("header", ["a b y", "a,b,y", "Run 7\n\n1\n2\n3\n4\na b y"])
@pytest.mark.parametrize("is_declared", [False, True])
def test_what_numpy_writes_is_read(tmp_path, delimiter, header, is_declared):
    path = tmp_path / "table.txt"
    np.savetxt(path, np.c_[FEATURES, LABELS], delimiter=delimiter, header=header)
    table = read_table(path, label="y", header=is_declared)
    assert table.names == ["a", "b"]
    assert table.features.tolist() == FEATURES
    assert table.labels.tolist() == LABELS


def test_a_comment_among_the_examples_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Line 3 is taken for a comment"):
        table = read(tmp_path, "a b y\n0.5 1200.25 1\n# 7 8 0\n-2 3 0\n0.001 4 1\n")
    assert table.features.tolist() == FEATURES


def test_a_mistyped_first_label_under_a_header_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'yse' \(line 2\).*--label.$"):
        read(tmp_path, "a,b,y\n1,2,yse\n3,4,no\n5,6,yes\n")


def test_names_that_are_numbers_may_have_a_title_and_units(tmp_path):
    top = "Sales, May, draft\n\n2019,2020,y\nkg,kg,-\n"
    with pytest.warns(UserWarning, match="Line (3 .* the header|4 .* units)"):
        table = read(tmp_path, top + "0.5,1200.25,1\n-2,3,0\n0.001,4,1\n")
    assert table.names == ["2019", "2020"]
    assert table.features.tolist() == FEATURES
