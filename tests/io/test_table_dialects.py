import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_drift as fd
from fem_drift.data.missing import USUAL_CODES
from fem_drift.data.samples import origin_of

ROWS = [[0, -1.5], [0.25, 2.5], [0.5, 1250]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "log.csv"

    def read(content, *columns, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fd.read_samples(path, *columns, **options)

    return read


def rows(samples):
    return np.column_stack([samples.points, samples.values]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "x,u\n0,-1.5\n0.25,2.5\n0.5,1250",
        "0 -1.5\r0.25   2.5\r  0.5 1250\r",
        "sep=;\r\nx;u\r\n0;-1,5\r\n;\r\n0,25;2,5\r\n0,5;1.250,0\r\n",
        '"x","u"\n"0","-1,5"\n"0,25","2,5"\n"0,5","1 250"\n',
        'x,u\n0,-1.5\n0.25,2.5\n0.5,"1,250.0"\n',
        "0 −1,5\n0,25 2,5\n0,5 1250\n",
        "0.0D0\t\t-1.5D+00\n2.5d-1\t2.5\n5.0E-1\t1.25D3\n",
        "Site 7, 2020\nLat,45\n\ndepth,T\nm,°C\n0,-1.5\n# moved\n.25,+2.5 # ok\n.5,1250\nEnd\n",
        "# Depth (m)  Temp (C)\n0 -1.5\n0.25 2.5\n0.5 1250\n",
        'when,x,note,u,\n2020-01-01 10:00,0,"a, b",-1.5,\n'
        '1/2/2020,0.25,"two\nlines",2.5,\n,0.5,,1250,\n',
        ",x,u\n0,0,-1.5\n1,0.25,2.5\n2,0.5,1250\n",
        "Temperature,Depth [m]\n-1.5,0\n2.5,0.25\n1250,0.5\n",
        'x,u,note\n0,-1.5,"6 inch\n0.25,2.5,fine\n0.5,1250,8"\n',
        "x|u\n0|-1.5\n0.25|2.5\n0.5|1250\nMean|417\n",
    ],
)
def test_spellings_of_one_table(read, content):
    assert rows(read(content)) == ROWS


# A code such as -999 is dropped by design.
NUMBERS = st.floats(-9e3, 9e3).filter(lambda number: number not in USUAL_CODES)


@given(
    table=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=2, max_size=8),
    delimiter=st.sampled_from([",", ";", "\t", "  ", ", ", " ; "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    above=st.sampled_from([[], [["x", "u"]], [["Süd 3"], ["TIEFE", "Wärme"], ["m", "°C"]]]),
    comma=st.booleans(),
    quoted=st.booleans(),
    dated=st.booleans(),
    repeats=st.sampled_from([1, 1, 1, 500]),
)
def test_any_dialect_gives_the_same_numbers(
    read, table, delimiter, encoding, newline, above, comma, quoted, dated, repeats
):
    quote = '"' * (quoted or (comma and "," in delimiter))
    body = [
        [quote + f"{v:.17e}".replace(".", "," if comma else ".") + quote for v in row]
        for row in table
    ]
    lines = above + [cells + ["2021-03-04"] * dated for cells in body] * repeats
    content = newline.join(map(delimiter.join, lines)).encode(encoding)
    assert rows(read(content)) == [list(row) for row in table] * repeats


@given(st.binary(max_size=40) | st.text('019.,;-e"#\t\n x', max_size=60))
def test_any_bytes_give_numbers_or_a_refusal_that_names_the_file(read, content):
    try:
        assert np.isfinite(rows(read(content))).all()
    except fd.InputError as refusal:
        assert "log.csv" in str(refusal)


@pytest.mark.parametrize("padding", [0, 5000])
@pytest.mark.parametrize("gap", ["0.1,", "0.1,NaN", "#N/A,3", "0.1,#N/A", "0.1,-9999.0", "0.1"])
def test_missing_values_are_dropped_and_counted(read, gap, padding):
    samples = read(f"x,u\n{gap}\n" + "0.125,2.5\n" * padding + f"0,1\n{gap}\n1,2\n")
    assert len(samples) == padding + 2 and origin_of(samples).dropped == 2


@pytest.mark.parametrize("padding", [3, 5000])
@pytest.mark.parametrize(
    "bad", ["0.5,2.O", "0.5,inf", "0.5,#DIV/0!", "0,5,2,5", "x,u", "0.5,1e999"]
)
def test_a_bad_row_names_its_line(read, bad, padding):
    with pytest.raises(fd.InputError, match=rf"log.csv: line {padding + 2}\b"):
        read("x,u\n" + "0.125,2.5\n" * padding + bad + "\n1,2\n")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        ("x,u\n0,1.O\n1,2\n2,3\n", "line 2"),
        ("0,1.O\n1,2\n2,3\n", "line 1"),
        (
            "x;u\n1;1,234\n2;2,345\n",
            "line 2.*1.234 with --decimal comma.*1234 with --decimal point",
        ),
        ("x;u\n0.5;1\n0,7;2\n", "line 3.*one decimal mark"),
        ("id,x,u\n1,0,1\n1,1,2\n", r"1 \(id\), 2 \(x\), 3 \(u\).*--columns"),
        ("x\n1\n2\n", "position and a value"),
        (b"\xd0\xcf\x11\xe0....", ".xlsx"),
        (b"PK\x03\x04....", "workbook"),
    ],
)
def test_refusals(read, content, words):
    with pytest.raises(fd.InputError, match=words):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert rows(read("1;1,234\n2;2,345", decimal="comma")) == [[1, 1.234], [2, 2.345]]
    assert rows(read("1;1,234\n2;2,345", decimal="point")) == [[1, 1234], [2, 2345]]
    content = "id,Temp (K),err,DEPTH\n7,1,0.1,5\n7,2,0.2,6\n"
    for columns in ("depth, temp,ERR", [4, 2, 3], "4,Temp (K),3"):
        samples = read(content, columns)
        assert rows(samples) == [[5, 1], [6, 2]] and samples.noise.tolist() == [0.1, 0.2]
    for columns in ("depth,tmp", "0,1", "4", "4,4"):
        with pytest.raises(fd.InputError, match=r"4 \(DEPTH\)"):
            read(content, columns)


def test_a_short_row_between_spaces_is_not_shifted(read):
    with pytest.raises(fd.InputError, match="line 3"):
        read("x u v\n0 1 5\n1 6\n2 3 7\n", "x,u")


def test_headers_give_the_dimension_and_the_order_of_axes(read):
    assert rows(read("u,Y,X\n1,2,3\n4,5,6\n")) == [[3, 2, 1], [6, 5, 4]]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Hole 1")
    for row in (
        ["A title"],
        [],
        ["day", "x", "u"],
        *([datetime.date.today(), *row] for row in ROWS),
    ):
        sheet.append(row)
    sheet["C5"] = "2,5"
    sheet.append([None, 0.75, "#N/A"])
    book.save(path)
    assert rows(fd.read_samples(path)) == ROWS
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(fd.InputError, match=r"'Hole 1'.*--sheet"):
        fd.read_samples(path)
    assert rows(fd.read_samples(path, sheet="hole 1")) == ROWS


def test_arrays_are_mapped_and_never_unpickled(tmp_path):
    path = tmp_path / "data.npy"
    np.save(path, np.array(ROWS)[:, ::-1])
    samples = fd.read_samples(path, "2,1")
    assert rows(samples) == ROWS and not samples.values.flags.writeable
    np.save(path, np.array([[{}, {}]]), allow_pickle=True)
    with pytest.raises(fd.InputError, match=r"data\.npy"):
        fd.read_samples(path)
