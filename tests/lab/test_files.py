"""Users' scenarios and tables, and result files."""

import contextlib
import json
from pathlib import Path

import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pulsons import InputError, Scenario, load, particles, plots, save, summary
from pulsons.lab.inputs.tables import read_profile, read_start

DATA = Path(__file__).parents[1] / "data"
START = {"q": [-1.5, 10.0], "p": [4.0, 1.25]}
SCENARIO = """t_end = 1  # café
[model]
start_file = "start.csv"
noise = ["β*p_2"]
[parameters]
beta = 2
[particles]
paths = 5e1
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "q,p\n-1.5,4\n10,1.25\n",
        "Q;P\r\n-1,5;4\r\n\r\n;\r\n10;1,25\r\n",
        "# q p\n -1.5   4e0\n10\t1.25D0  # slow\n",
        "-1.5 4\n10 1.25",
        'Café run, with q and p\n\nid,"p (m/s)","q [m]",\na,4,-1.5,\nb,1.25,10,\n',
        "q\tp\r-1,5\t4\r10\t1,25\r",
        'sep=,\nq_0,p_0\n"-1,5",4\n10,"1,25"\n',
        "-1,5;4\n10;1,25\n",
        "####\nq,p\n[m],-\n-1.5,4\n#N = 2\n10,1.25\n",
    ],
)
def test_tables_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "start.csv").write_bytes(text.encode(encoding))
    assert read_start(tmp_path / "start.csv") == START


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("q,p\n1,5,4\n", "line 2 has 3 values.*semicolons"),
        ("q;p\n1,5;4.5\n", "one decimal mark"),
        ("q\tp\n1,234\t4\n", "decimal or thousands"),
        ("q,p\n1,2\n3,\n", "line 3: an empty cell"),
        ("q,p\n1,nan\n", "line 2: 'nan'"),
        ("q,p\n#DIV/0!,4\n1,2\n", "line 2: '#DIV/0!'"),
        ("q;p\n1;2\n#NV;4\n", "line 3: '#NV'"),
        ("q,p\n1,2\n###,4\n", "line 3: '###'"),
        ("q,p\nm,m/s\n1,2\n", "line 2, below the header"),
        ("q,p\n", "no rows"),
        ("a,b\n1,2\n", "no header"),
        ("q,p,p\n1,2,3\n", "twice"),
        ("q p\n1 2\n3\n", "line 3"),
        ("", "no header"),
    ],
)
def test_ambiguous_tables_name_the_cause(text, message, tmp_path):
    (tmp_path / "start.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_start(tmp_path / "start.csv")


def test_profiles_and_landmarks(tmp_path):
    (file := tmp_path / "table.txt").write_text("M x\n3 2\n1 0\n2 1\n")
    assert read_profile(file) == {"x": [0, 1, 2], "m0": [1, 2, 3]}
    file.write_text("x,u,m\n0,1,2\n")
    with pytest.raises(InputError, match="both u and m"):
        read_profile(file)
    file.write_text("q_x,q_y,p_x,p_y\n1,2,3,4\n")
    assert read_start(file) == {"q": [[1, 2]], "p": [[3, 4]]}


@given(
    data=st.binary(max_size=60)
    | st.lists(st.sampled_from([*'qp,;\t\n\n "#.-e10', "q,p\n"]), max_size=30).map(lambda t: "".join(t).encode())
)
def test_any_bytes_give_a_table_or_an_input_error(data, tmp_path_factory):
    (file := tmp_path_factory.getbasetemp() / "fuzzed.csv").write_bytes(data)
    with contextlib.suppress(InputError):
        start = read_start(file)
        assert len(start["q"]) == len(start["p"]) > 0


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    style=st.sampled_from([",.", ";,", ";.", " .", "\t."]),
)
def test_written_numbers_are_read_back_exactly(rows, style, tmp_path_factory):
    lines = [style[0].join(repr(each).replace(".", style[1]) for each in row) for row in rows]
    (file := tmp_path_factory.getbasetemp() / "written.csv").write_text("\n".join([f"q{style[0]}p", *lines]))
    assert list(zip(*read_start(file).values())) == rows


@pytest.mark.parametrize(
    "data",
    [
        SCENARIO.encode("utf-8-sig"),
        SCENARIO.replace("\n", "\r\n").encode("utf-16"),
        SCENARIO.replace("β", "beta").encode("cp1252"),
        SCENARIO.replace("[model]", "[Model]")
        .replace("paths", "PATHS")
        .replace("t_end", "T_end")
        .replace("beta =", "β =")
        .encode(),
    ],
)
def test_scenarios_as_people_save_them(data, tmp_path):
    (tmp_path / "start.csv").write_text("q,p\n−1.5,4\n10,1.25\n")
    (tmp_path / "clean.toml").write_text(SCENARIO)
    (tmp_path / "saved.toml").write_bytes(data)
    clean, saved = (Scenario(tmp_path / name).run("particles") for name in ("clean.toml", "saved.toml"))
    xr.testing.assert_equal(clean, saved)
    assert clean["sample_q"][0, 0].values.tolist() == START["q"] and clean["paths"] == 50


def test_a_code_page_outside_a_comment_is_refused(tmp_path):
    (tmp_path / "saved.toml").write_bytes(SCENARIO.replace("é", "e").encode("cp1253"))
    with pytest.raises(InputError, match=r"line 4.*UTF-8"):
        Scenario(tmp_path / "saved.toml")


def test_a_result_is_kept_whole_and_can_be_run_again(pair, tmp_path):
    result, file = particles.simulate(pair, 3, paths=40, seed=7), tmp_path / "result.nc"
    save(result, file)
    xr.testing.assert_identical(load(file), result)
    xr.testing.assert_identical(Scenario(file).run("particles"), result)
    with pytest.raises(InputError, match="--force"):
        save(result, file)
    save(result.assign_attrs(format_version=2), file, force=True)
    with pytest.raises(InputError, match="upgrade"):
        load(file)
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(InputError, match="cut short"):
        load(file)


@pytest.mark.parametrize("kind", ["particles", "fokker-planck", "spde", "compare", "compare-periodic", "sweep"])
def test_released_files_still_open(kind):
    """Never write these files again: add a folder for each new format."""
    result = load(DATA / "format-1" / f"{kind}.nc")
    expected = json.loads((DATA / "format-1" / "contents.json").read_text())[kind]
    assert summary(result) == expected["summary"] and sorted(result.variables) == expected["variables"]
    assert all(ax.has_data() for ax in plots.overview(result).axes)
    assert Scenario(DATA / "format-1" / f"{kind}.nc").t_end > 0
