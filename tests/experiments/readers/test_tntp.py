import re

import pytest

from experiments.readers.tntp import read_network

FILES = {
    "net": """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<ORIGINAL HEADER>~\tTail\tHead\t;
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\ttype\t;
\t1\t3\t1500.5\t9\t2.5\t0.15\t4\t0\t0\t1\t;
\t3\t2\t800\t9\t1\t0.15\t4\t0\t0\t1\t;
\t3\t2\t900\t9\t1.25\t1E-01\t2\t0\t0\t1\t;
\t2\t1\t700\t9\t6\t0\t4\t0\t0\t1\t;
""",
    "trips": """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 1230.5
<END OF METADATA>

Origin \t1
    1 :      0.0;     2 :   1200.5;

Origin \t2
    1 :     30.0;
""",
    "flow": """From \tTo \tVolume \tCost
2 \t1 \t30 \t6
1 \t3 \t1200.5 \t2.65
3 \t2 \t950.25 \t1.3
3 \t2 \t250.25 \t1.3
""",
}


def write(folder, change=lambda text: text, kinds=FILES, encoding="utf-8"):
    for kind, text in FILES.items():
        text = change(text) if kind in kinds else text
        (folder / f"Town_{kind}.tntp").write_bytes(text.encode(encoding))
    return folder / "Town_net.tntp"


def assert_is_the_town(network):
    assert network.name == "Town"
    assert network.links.tolist() == [[0, 2], [2, 1], [2, 1], [1, 0]]
    assert network.demand.tolist() == [[0, 1200.5], [30, 0]]
    assert network.capacity.tolist() == [1500.5, 800, 900, 700]
    assert network.free_flow_time.tolist() == [2.5, 1, 1.25, 6]
    assert network.b.tolist() == [0.15, 0.15, 0.1, 0]
    assert network.power.tolist() == [4, 4, 2, 4]
    assert network.first_through_node == 2
    assert network.known_flows.tolist() == [1200.5, 950.25, 250.25, 30]


@pytest.mark.parametrize("name", ["", "Town", "Town_net.tntp", "Town_trips.tntp"])
def test_each_way_to_name_the_network(tmp_path, name):
    write(tmp_path)
    assert_is_the_town(read_network(tmp_path / name))


SAVED = {
    "windows": lambda text: text.replace("\n", "\r\n"),
    "spaces": lambda text: text.replace("\t", "  "),
    "semicolons": lambda text: text.replace("\t", ";"),
    "commas": lambda text: text.replace("\t", ","),
    "decimal commas": lambda text: text.replace("\t", ";").replace(".", ","),
    "quotes": lambda text: re.sub(r"[^\t\n]+", r'"\g<0>"', text),
    "title": lambda text: "2024 survey of Town\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n;;;\n\t\n"),
    "remarks": lambda text: text.replace("\n", " ~ checked, 3 times\n"),
    "lower case": str.lower,
    "tight": lambda text: re.sub(r" *([:;]) *", r"\1", text).replace("\t;", ";"),
    "no last line end": str.rstrip,
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(tmp_path, form):
    assert_is_the_town(read_network(write(tmp_path, SAVED[form])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    path = write(tmp_path, lambda text: "~ Straße\n" + text, encoding=encoding)
    assert_is_the_town(read_network(path))


def test_the_flows_are_optional_and_the_trips_are_not(tmp_path):
    path = write(tmp_path)
    (tmp_path / "Town_flow.tntp").unlink()
    assert read_network(path).known_flows is None
    (tmp_path / "Town_trips.tntp").unlink()
    with pytest.raises(FileNotFoundError, match="Town_trips"):
        read_network(path)


def test_a_folder_must_hold_one_network(tmp_path):
    with pytest.raises(ValueError, match="holds 0 files"):
        read_network(tmp_path)
    write(tmp_path)
    (tmp_path / "City_net.tntp").touch()
    with pytest.raises(ValueError, match=r"holds 2 files.*City_net"):
        read_network(tmp_path)


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("net", "LINKS> 4", "LINKS> 5", "lists 4 links"),
        ("net", "<NUMBER OF ZONES> 2", "", "<NUMBER OF ZONES>"),
        ("net", "\t800\t", "\t\t", "Line 10 has 9 values, line 9 10"),
        ("net", "\t800\t", "\tn/a\t", "Line 10 has 'n/a'"),
        ("net", "\t800\t", "\t-800\t", "Line 10 has '-800'"),
        ("net", "\t800\t", "\t0\t", "Line 10 has capacity 0"),
        ("net", "\t800\t", "\t1,800\t", "line 10, the comma of '1,800'"),
        ("net", "1500.5", "1,500.5", "Line 9.*thousands"),
        ("net", "1500.5", "1 500.5", "Line 9 has 11 values"),
        ("net", "\t2\t1\t", "\t2\t0\t", "Line 12 names node 0.*from 1"),
        ("net", "\t2\t1\t", "\t2\t11\t", "join 4 nodes.*line 12"),
        ("trips", "ZONES> 2", "ZONES> 3", "3 zones, and the network 2"),
        ("trips", "30.0;", "3", "add up to 1203.5"),
        ("trips", "30.0;", "", "Line 9 is out of form"),
        ("trips", "Origin \t2", "Origin 1", "Line 9.*from 1 to 1 again"),
        ("trips", "Origin \t2", "Origin 3", "Line 8 names zone 3"),
        ("trips", FILES["trips"], "<html>Not Found</html>", "no rows of numbers"),
        ("flow", "2 \t1 ", "1 \t2 ", "no flow for the link from 2 to 1"),
        ("flow", "Cost", "Cost\n1 2 0 0", "lists 5 links"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, kind, old, new, message):
    path = write(tmp_path, lambda text: text.replace(old, new), [kind])
    with pytest.raises(ValueError, match=f"Town_{kind}.tntp: .*{message}"):
        read_network(path)


@pytest.mark.parametrize(
    "names",
    [
        ("Town_Net.tntp", "Town_Trips.tntp", "Town_Flow.TNTP"),
        ("Town_network_2016_01.tntp", "Town_trips_2016_01.tntp", "town_flows.tntp"),
    ],
)
def test_other_spellings_of_the_names(tmp_path, names):
    for name, text in zip(names, FILES.values(), strict=True):
        (tmp_path / name).write_text(text)
    (tmp_path / "Town_trips_2030.tntp").write_text("Origin 1\n2 : 5;")
    for name in ("", "Town", *names[:2]):
        assert_is_the_town(read_network(tmp_path / name))


def test_factors_come_from_the_options_or_else_from_the_file(tmp_path):
    def change(text):
        text = text.replace("2\t0\t0\t1", "2\t0\t50\t1")
        return text.replace("<END", "<TOLL FACTOR> 0.02\n<END")

    path = write(tmp_path, change, ["net"])
    assert read_network(path).fixed_cost.tolist() == [0, 0, 1, 0]
    assert read_network(path, distance_factor=2).fixed_cost.tolist() == [18, 18, 19, 18]
    assert not read_network(path, toll_factor=0).fixed_cost.any()
    with pytest.raises(ValueError, match="toll factor is -1"):
        read_network(path, toll_factor=-1)


def test_nodes_and_zones_may_have_any_numbers(tmp_path):
    (tmp_path / "Town_net.tntp").write_text(
        "<NUMBER OF ZONES> 3\n<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 5\n"
        "2146237932\t70\t900\t0.0\tinf\t0.15\t4\t;\n"
        "70\t2146237932\t0\t0.0\t\t0.15\t4\t;\n"
        "70\t800\t900\t1.5\t3\t0.15\t4\t;\n"
        "800\t70\t0\t1.5\t0.0\t0.15\t4\t;\n"
        "800\t2146237932\t900\t1.5\t2\t0.15\t4\t;\n"
    )
    trips = tmp_path / "Town_trips.tntp"
    trips.write_text("<NUMBER OF ZONES> 2\nOrigin 2146237932\n800 : 7;")
    with pytest.warns(UserWarning) as caught:
        network = read_network(tmp_path)

    assert "2 links, the first in line 5" in str(caught[0].message)
    assert "cost no time" in str(caught[1].message)
    assert network.node_numbers.tolist() == [800, 2146237932, 70]
    assert network.links.tolist() == [[1, 2], [2, 0], [0, 1]]
    assert network.free_flow_time.tolist() == [0, 3, 2]
    assert network.demand.tolist() == [[0, 0], [7, 0]]
    assert network.first_through_node == 0
    trips.write_text("Origin 70\n801 : 7;")
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="zone 801"):
        read_network(tmp_path)


def test_a_gap_in_the_numbers_changes_nothing(tmp_path):
    def change(text):
        text = re.sub(r"(?m)^(\t?(1 ?\t)?)3(?= ?\t)", r"\g<1>5000000", text)
        return text.replace("THRU NODE> 3", "THRU NODE> 100")

    network = read_network(write(tmp_path, change, ["net", "flow"]))
    assert_is_the_town(network)
    assert network.node_numbers.tolist() == [1, 2, 5_000_000]
