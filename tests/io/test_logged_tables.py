"""Codes, spikes, footers, doubtful columns and the layouts of instruments."""

import json
import zipfile

import numpy as np
import openpyxl
import pytest

import fem_drift as fd
from fem_drift.data.samples import Source, origin_of
from fem_drift.data.spikes import lone_spikes
from support import SELF

PROBLEM = """
[domain]
interval = [0, 1]
[equation]
initial = "x"
final_time = 0.5
[boundary]
left = { value = { file = "top.csv" } }
right = { value = "1 - t" }
"""


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        (tmp_path / "log.csv").write_text(content)
        return fd.read_samples(tmp_path / "log.csv", *columns, **options)

    return read


def rows(samples):
    return np.column_stack([samples.points, samples.values]).tolist()


def csv(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns))]) + "\n"


@pytest.fixture(params=["short", "long", "float64", "float32"])
def kept(request, read, tmp_path):
    """The values that reach a method, from a function of position with some cells overwritten."""

    def kept(profile, cells):
        x = np.linspace(0, 1, 4001 if request.param == "long" else 41)
        table = np.column_stack([x, profile(x)])
        for (share, column), value in cells.items():
            table[round(share * (len(x) - 1)), column] = value
        if request.param.startswith("float"):
            np.save(tmp_path / "log.npy", table.astype(request.param))
            samples = fd.read_samples(tmp_path / "log.npy")
        else:
            samples = read(csv("x,u", *table.T))
        size = 1000 if request.param == "long" else 1
        values = np.concatenate([block.y for block in Source(samples, SELF, 1).share(size)])
        return values, len(x) - len(values)

    return kept


@pytest.mark.parametrize("code", [-99.9, -999, -999.25, -6999, 7999, -9999, 9999.9, 9.96921e36])
def test_codes_are_dropped_alone_in_runs_and_at_the_ends(kept, code):
    values, dropped = kept(lambda x: 14 - 4 * x, {(s, 1): code for s in (0, 0.5, 0.525, 0.55, 1)})
    assert dropped == 5 and values.min() >= 10 and values.max() <= 14


def test_a_code_is_a_value_only_among_its_neighbours(kept):
    values, dropped = kept(lambda x: -1998 * x, {(0.1, 1): -999, (0.5, 1): -999, (0.7, 0): -999})
    assert dropped == 2 and np.sum(values == -999) == 1


def test_true_values_that_look_like_codes(read):
    assert len(read(csv("z,u", range(-1003, -998), [0.5] * 5))) == 5
    assert len(read(csv("x,u", [0, 1, 2, 9999], [0.5] * 4))) == 4
    assert len(read(csv("x,p", range(6), [1000, 1000, 999.9, 1000, 1000, 1000]))) == 6
    assert len(read(csv("x,D", [0, 1, 1, 2], [1, 1, 999, 999]))) == 4


@pytest.mark.parametrize("count", [9, 5000])
@pytest.mark.parametrize(
    ("remark", "dropped"),
    [("# missing value = -7.5", 1), ("NODATA_value,-7.5", 1), ("# missing: 3", 0), ("Site 3", 0)],
)
def test_declared_codes(read, remark, dropped, count):
    samples = read(csv(f"{remark}\nx,u", np.arange(count + 1) / 8, [-7.5] + [3] * count))
    assert origin_of(samples).dropped == dropped and np.sum(samples.values == 3) == count


def run_with_log(command, tmp_path, bad):
    """u = x - t, for q = 1, with one reading of the left value replaced."""
    t, x = np.linspace(0, 0.5, 41), np.linspace(0, 1, 60)
    (tmp_path / "top.csv").write_text(csv("day,T", t, [*-t[:30], bad, *-t[31:]]))
    (tmp_path / "data.csv").write_text(csv("u,depth", x - 0.5, x) + "Mean,0.5\n")
    (tmp_path / "problem.toml").write_text(PROBLEM)
    _, output, _ = command("reconstruct", "problem.toml", "data.csv", "--out", "out")
    return output, json.loads((tmp_path / "out/report.json").read_text())


def test_a_code_in_a_boundary_log_leaves_the_drift_alone(command, tmp_path):
    output, report = run_with_log(command, tmp_path, -6999)
    drift = np.loadtxt(tmp_path / "out/drift.csv", delimiter=",", skiprows=1)[:, 1]
    assert drift == pytest.approx(1, abs=1e-4) and not report["warnings"]
    assert "data.csv: columns 2 (depth), 1 (u); line 62 left out" in output
    assert "left.value from top.csv: columns 1 (day), 2 (T); 1 row(s) dropped" in output


def test_a_spike_in_a_boundary_log_is_pointed_out(command, tmp_path):
    _, report = run_with_log(command, tmp_path, 0.2)
    assert any(
        w.startswith("Spike in a table: top.csv line 32 has 0.2") for w in report["warnings"]
    )


@pytest.mark.parametrize("count", [12, 5000])
def test_a_spike_keeps_its_line_past_gaps_and_in_any_order(read, count):
    x = np.random.default_rng(0).permutation(count) / count
    u = np.where(x == 0.5, 85, 14 - 4 * x)
    content = csv("x,u\n0.01,NaN\n\n0.02,-999", x, u)
    (spike,) = origin_of(read(content)).spikes
    assert content.splitlines()[spike["line"] - 1] == "0.5,85.0"
    assert spike["neighbours"] == pytest.approx(12)


X = np.arange(200.0)


@pytest.mark.parametrize(
    "values",
    [
        np.where(X < 90, 1.0, 50.0),
        5 + np.exp(-2 * (X - 90) ** 2),
        5 + np.exp(-2 * np.abs(X - 90)),
        np.where(X == 90, 20.0, 0.0),
        np.where(X == 90, 14.0625, 14.0),
        np.round(X / 70) + (X == 90),
        np.exp(-5 * X),
        np.random.default_rng(1).normal(size=200_000),
    ],
    ids=["step", "peak", "cusp", "pulse", "flicker", "last digit", "thin layer", "noise"],
)
def test_true_features_are_no_spikes(values):
    assert not len(lone_spikes(np.arange(len(values)), values, at_ends=False)[0])


@pytest.mark.parametrize("row", [0, 1, 90, 199])
@pytest.mark.parametrize("swing", [0, 5])
def test_a_spike_anywhere_in_a_log(row, swing):
    values = np.where(row == X, 850, 14 + swing * np.sin(X / 4))
    assert lone_spikes(X, values, at_ends=True)[0].tolist() == [row]


@pytest.mark.parametrize("count", [6, 4000])
@pytest.mark.parametrize(
    "footer",
    ["Mean,0.5,11,", "Total:,9,9,\nMax,1,1,\nn,6,6,", ",0.5,11,Average", "Std dev,1,1,", ",Sum,3,"],
)
def test_footers_are_no_samples(read, footer, count):
    body = "A,0.125,2.5,\n" * count
    samples = read(f"site,x,u,note\n{body}A total,1,1,\n{body}{footer}\n")
    assert rows(samples) == [[0.125, 2.5]] * 2 * count
    assert origin_of(samples).footers[:2] == (count + 2, 2 * count + 3)


def test_remarks_on_samples_are_no_footers(read):
    assert len(read("kind,x,u\nmean,0,1.5\nmean,1,2.5\n")) == 2
    assert len(read("x,u,note\n0,1.5,\n1,2.5,max\n")) == 2
    assert len(read("at,x,u\nStart,0,1.5\nEnd,1,2.5\n")) == 2


STAMPS = [f"2021-03-04 {hour:02}:00" for hour in range(6)]


@pytest.mark.parametrize("repeats", [1, 900])
@pytest.mark.parametrize(
    ("header", "others", "columns", "words"),
    [
        ("#,Date Time,T", [STAMPS], "1,3", "count the rows.*2021-03-04"),
        ("Pos,When,T", [STAMPS], "1,3", "count the rows"),
        ("RECORD,T", [], "1,2", r"1 \(RECORD\) seems only to count"),
        ("x,T,raw", [["12.5 °C"] * 6], "1,3", "column 2.*12.5 °C"),
        ("x,T,raw", [["#REF!"] * 6], "1,3", "column 2.*#REF!"),
        ("x,T,raw", [["=C2-5"] * 6], "1,3", r"2 \(T\)"),
    ],
)
def test_doubtful_columns_must_be_named(read, header, others, columns, words, repeats):
    count = 6 * repeats
    content = csv(header, range(count), *(each * repeats for each in others), [2.5] * count)
    with pytest.raises(fd.InputError, match=f"{words}.*--columns"):
        read(content)
    assert rows(read(content, columns)) == [[k, 2.5] for k in range(count)]


def test_whole_positions_beside_dates_are_no_counter(read):
    assert len(read(csv("depth,when,T", range(6), STAMPS, [2.5] * 6))) == 6


@pytest.mark.parametrize("header", ["", "T\n"])
def test_a_decimal_comma_is_not_taken_for_a_delimiter(read, header):
    with pytest.raises(fd.InputError, match="'15,25' may be one number"):
        read(header + "15,25\n14,8\n13,95\n")
    assert rows(read(header + "15,25\n14,8\n", "1,2")) == [[15, 25], [14, 8]]
    with pytest.raises(fd.InputError, match="3 cells under 2 names"):
        read("depth,T\n1,15,25\n2,14,8\n", "1,2")


def test_a_problem_file_is_told_its_own_keys(tmp_path):
    (tmp_path / "top.csv").write_text(csv("No.,Date,T", range(6), STAMPS, [2.5] * 6))
    (tmp_path / "problem.toml").write_text(PROBLEM)
    with pytest.raises(fd.InputError, match=r"top.csv.*runs over dates.*\[equation\] start"):
        fd.read_problem(tmp_path / "problem.toml")
    (tmp_path / "problem.toml").write_text(
        PROBLEM.replace("[equation]", '[equation]\nreaction.file = "top.csv"')
    )
    with pytest.raises(fd.InputError, match=r"top.csv.*count the rows.*columns = \[1, 3\]"):
        fd.read_problem(tmp_path / "problem.toml")


@pytest.mark.parametrize("stored", [None, 0, 7])
def test_formulas_count_only_with_their_values(tmp_path, stored):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["depth", "raw", "T"])
    for line in range(2, 6):
        book.active.append([line / 2, 12, f"=B{line}-5"])
    book.active.append(["=AVERAGE(A2:A5)", "=AVERAGE(B2:B5)", "=AVERAGE(C2:C5)"])
    book.save(tmp_path / "bare.xlsx")
    with zipfile.ZipFile(tmp_path / "bare.xlsx") as bare, zipfile.ZipFile(path, "w") as saved:
        value = b"<v/>" if stored is None else b"<v>%d</v>" % stored
        for name in bare.namelist():
            part = bare.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            saved.writestr(name, part.replace(b"<v/>", value))
    with pytest.raises(fd.InputError, match=r"3 \(T\).*--columns"):
        fd.read_samples(path)
    assert fd.read_samples(path, "depth,raw").values.tolist() == [12] * 4
    if stored:
        assert fd.read_samples(path, "depth,T").values.tolist() == [7] * 4
    else:
        with pytest.raises(fd.InputError, match=r"line 2.*formula without a value"):
            fd.read_samples(path, "depth,T")


@pytest.mark.parametrize(
    "header",
    [
        "Pump delay 30 cutoff 5\n",
        "Lat 45.2 Lon 7.1\nx u\n",
        "depth 2019\n",
        "serial\n12 7\n3 4\nend_header\n",
        "/* Cast\n12 7\n*/\nx u\n",
    ],
)
def test_numbers_in_a_header(read, header):
    assert rows(read(header + "0 1.5\n1 2.5\n2 3.5\n")) == [[0, 1.5], [1, 2.5], [2, 3.5]]


CAST = """* Sea-Bird SBE 9 Data File:
* NMEA Latitude = 45 12.30 N
** Pump 30 5
# nquan = 3
# name 0 = t090C: Temperature [ITS-90, deg C]
# name 1 = depSM: Depth [salt water, m]
# name 2 = flag:  0.000e+00
# span 0 = -0.1, 0.1
# bad_flag = -9.990e-29
*END*
"""
WELL = """# exported
~VERSION INFORMATION
 VERS.   2.0 : CWLS LOG ASCII STANDARD
 WRAP.   %s : Lines per step
~WELL
 STRT.M  0.0 : 1 2
 NULL.   -5.5 : NULL VALUE
~CURVE
#MNEM.UNIT  API CODE : DESCRIPTION
 DEPT .M    00 001 00 00 : Depth
 GR   .GAPI 07 310 01 00 : Gamma ray
 TEMP .DEGC              : Temperature
~PARAMETER
 BHT .DEGC 35.5 : 3 4
~A  DEPT GR TEMP
"""


@pytest.mark.parametrize("count", [5, 3000])
@pytest.mark.parametrize(
    ("header", "row", "code", "names"),
    [
        (CAST, " {u} {x} 0.000e+00\n", "-9.990e-29", "depSM,t090C"),
        (WELL % "NO", "{x} -5.5 {u}\n", "-5.50", "DEPT,TEMP"),
        (WELL % "YES", "{x}\n 80.0 {u}\n", "-5.50", "dept,temp"),
    ],
    ids=["cnv", "las", "wrapped las"],
)
def test_instruments_name_their_columns_and_codes(read, header, row, code, names, count):
    table = [[k / 8, (-1) ** k * 6.0] for k in range(count)]
    lines = [row.format(x=x, u=u) for x, u in table]
    content = header + "".join([*lines[:2], row.format(x=0.2, u=code), *lines[2:]])
    for columns in names, "Depth,Temperature":
        samples = read(content, columns)
        assert rows(samples) == table and origin_of(samples).dropped == 1


def test_a_wrapped_step_that_lacks_a_value_shifts_nothing(read):
    with pytest.raises(fd.InputError, match="from line 18 on"):
        read(WELL % "YES" + "0\n80 1\n1\n80\n2\n80 3\n3\n80 4\n", "DEPT,TEMP")
