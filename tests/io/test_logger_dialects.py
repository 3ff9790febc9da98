"""Clocks, headers and faults as loggers write them, against the readings that went in."""

import json
import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from loggers import COUNT, DEPTHS, HOUR, TIMES, U, assert_whole, clock, notes, table

import fem_drift as fd
from fem_drift.command.main import main
from fem_drift.data.impossible import without_impossible
from fem_drift.data.samples import origin_of
from fem_drift.data.window import within
from fem_drift.diagnostics.tables import faults

FAHRENHEIT = np.round(U * 1.8 + 32, 6)
DAY = "{t:%Y-%m-%d}"
READINGS = ",{0},{1},{2}"


def warnings_of(samples):
    return " ".join(map(str, faults([origin_of(samples).facts])))


def halves(row, am, pm):
    return table("Date,Time,0,0.05,0.35", row + READINGS).replace("AM", am).replace("PM", pm)


def by_the_old_day(midnight):
    stamps = [f"{t - HOUR:%Y-%m-%d} {midnight}" if t.hour == t.minute == 0 else t for t in TIMES]
    return table(times=stamps)


TOA5 = '"TOA5","a","CR300","1","OS","CPU:a","2","Bed"\n"TIMESTAMP","RECORD",{}\n"TS","RN",{}\n,,{}'
RDB = (
    "# a gauge\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00010\t1_00010_cd\t2_00010\t3_00010\n"
    "5s\t15s\t20d\t6s\t14n\t10s\t14n\t14n"
)
RDB_ROW = "USGS\t0123\t{t:%Y-%m-%d %H:%M}\t{t:%Z}\t{0}\tP\t{1}\t{2}"
SPLIT = "Datum,Zeit,0,0.05,0.35"
DIALECTS = {
    "czech": halves(DAY + ",{t:%I:%M:%S %p}", "dop.", "odp."),
    "german halves": halves(DAY + ",{t:%I:%M %p}", "vorm.", "nachm."),
    "korean": halves(DAY + ",{t:%p %I:%M:%S}", "오전", "오후"),
    "chinese": table(row=DAY + " {t:%p%I:%M}" + READINGS)
    .replace("AM", "上午")
    .replace("PM", "下午"),
    "finnish": table(row="{t:%d.%m.%Y klo %H.%M}" + READINGS),
    "dotted": table(SPLIT, DAY + ",{t:%H.%M}" + READINGS),
    "dotted seconds": table(SPLIT, "{t:%d.%m.%y,%H.%M.%S}" + READINGS),
    "hhmmss": table(SPLIT, DAY + ",{t:%H%M%S}" + READINGS),
    "decimal hours": table(SPLIT, DAY + ",{t:%H.%M}" + READINGS).replace(".30,", ".50,"),
    "24:00": by_the_old_day("24:00:00.0"),
    "00:00 for 24:00": by_the_old_day("00:00:00"),
    "day of the year": table(
        "Year_RTM,Day_RTM,Hour_Minute_RTM,0,.05,.35", "{t:%Y,%j,%H%M}" + READINGS
    ),
    "decimal day": table(
        "year,DOY,0,.05,.35", times=[f"2024,{153 + k / 48:.7f}" for k in range(COUNT)]
    ),
    "toa5 without units": table(
        TOA5.format("T_0cm,T_5cm,T_35cm", ",,", "Avg,Avg,Avg"), '"{t}",{k}' + READINGS
    ),
    "toa5 with a time of minimum": table(
        TOA5.format("Top_Temp_0cm,T_5cm,T_35cm,Air_TMn", "C,C,C,C", ",,,TMn"),
        '"{t}",{k}' + READINGS + ',"{t}"',
    ),
    "a date for each": table("t,0cm,t,5cm,t,35cm", "{t},{0},{t},{1},{t},{2}"),
    "a date and a time for each": table(
        "D,T,0cm,D,T,5cm,D,T,35cm", ",".join(f"{DAY},{{t:%H:%M}},{{{k}}}" for k in range(3))
    ),
    "serial numbers": table("time,0cm #1001,5cm # 1002,T 35cm (°C) #A1003"),
    "serial numbers first": table("time,20456789_0cm,20456790 - 5 cm,Probe 3 - 35 cm"),
    "dotted with PM": table(SPLIT, DAY + ",{t:%I.%M %p}" + READINGS),
    "dotted with a zone": table(row=DAY + " {t:%H.%M.%S} CET" + READINGS),
    "Uhr": table(row="{t:%d.%m.%Y %H:%M} Uhr" + READINGS),
    "damaged": table().replace("\n2024-06-04 00:00", "\n\0\0\1\2\n2024-06-04 00:00"),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_dialects(read, name):
    samples = read(DIALECTS[name])
    assert_whole(samples)
    assert not warnings_of(samples)


def test_days_that_a_program_turned_round_one_by_one(read):
    times = clock(datetime(2024, 6, 29), 3 * HOUR)
    stamps = [f"{t:%m-%d-%Y %H:%M}" if t.day <= 12 else f"{t:%d-%m-%Y %H:%M}" for t in times]
    assert_whole(read(table(times=stamps)), times)


def test_24_hours_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "0cm", "5cm", "35cm"])
    for t, u in zip(TIMES, U):
        day = datetime.combine((t - HOUR / 2).date(), datetime.min.time())
        book.active.append([day, t - day, *u])
    book.save(tmp_path / "a.xlsx")
    assert_whole(fd.read_samples(tmp_path / "a.xlsx", time=True))


@pytest.mark.parametrize("header", ['0",2",4"', '"0""","2""","4"""', "0 in,2 inch,4 inches deep"])
def test_inches(read, header):
    assert read(table("time," + header)).points[:3].tolist() == [0, 0.0508, 0.1016]


def test_zones_through_the_autumn_change(read):
    start, chicago = datetime(2024, 11, 2, 5, tzinfo=UTC), ZoneInfo("America/Chicago")
    local, steady = [t.astimezone(chicago) for t in clock(start)], clock(datetime(2024, 11, 2))
    assert_whole(read(table(RDB, RDB_ROW, local), sensors=DEPTHS), steady)
    by_place = table("Date (America/Chicago),0,0.05,0.35", "{t:%Y-%m-%d %H:%M}" + READINGS, local)
    samples = read(by_place)
    assert_whole(samples, steady)
    assert origin_of(samples).utc_offset == -5 * HOUR


@pytest.mark.parametrize(("summer", "winter"), [("CDT", "CST"), ("BST", "GMT"), ("ADT", "AST")])
def test_one_zone_explains_another(read, summer, winter):
    top = table(f"Date ({summer}),0", "{t},{0}")
    rest = table(f"Date ({winter}),0.05,0.35", "{t},{1},{2}", [t - HOUR for t in TIMES])
    assert_whole(read(top, rest))
    with pytest.raises(fd.InputError, match="time zone IST"):
        read(top.replace(summer, "IST"), rest)


@pytest.mark.parametrize("epoch", [datetime(1970, 1, 1), datetime(2000, 1, 1, 1)])
def test_rows_before_the_clock_was_set(read, epoch):
    samples = read(table(times=clock(epoch)[:6] + TIMES, values=np.r_[U[:6], U]))
    assert_whole(samples)
    assert "line 2 to 7: the clock was not yet set" in notes(samples)


def test_columns_over_files_follow_the_order_of_their_names(read):
    files = table("date,top,dH", "{t},{0},0.1"), table("date,a,b", "{t},{1},{2}")
    assert_whole(read(*files, columns="b,top,a", sensors=[0.35, 0, 0.05]))


def test_a_shorter_logger_keeps_its_own_dates(read):
    rows = [
        f"{t},{u[0]}," + f"{t + HOUR / 6},{u[1]}" * (k < 40)
        for k, (t, u) in enumerate(zip(TIMES, U))
    ]
    samples = read("date,0cm,date,5cm\n" + "\n".join(row + "," * row.endswith(",") for row in rows))
    assert samples.times[samples.points > 0].tolist() == [t + HOUR / 6 for t in TIMES[:40]]


@pytest.mark.parametrize(
    "remark", ["T\nUNIT: °F", "Temperature unit: deg F", "# Temperatures in °F"]
)
def test_a_unit_above_the_table(read, remark):
    top = table(remark + "\ndate,T", "{t},{0}", values=FAHRENHEIT)
    assert_whole(read(top, table("date,a (°C),b (°C)", "{t},{1},{2}"), sensors=DEPTHS))


def test_downloads_that_round_differently(read):
    first, second = table(times=TIMES[:90]), table(times=TIMES[70:], values=U[70:].round(1))
    for samples in read(first + second), read(first, second):
        assert samples.values.tolist() == np.r_[U[:90], U[90:].round(1)].ravel().tolist()
        assert not warnings_of(samples)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([table("time,0 cm,4–6 cm,35 cm")], "3 (4–6 cm) gives no one position"),
        ([table("time,0 cm,T 4 to 6 cm,35 cm")], "no one position"),
        ([table("time,0,0.04-0.06,0.35")], "no one position"),
        ([table("time,0 in,1/2 in,2 in")], "no one position"),
        ([table("time,probe 1 in sand,probe 2 in sand,probe 3 in sand")], "do not say where"),
        ([table("time,0cm,5cm,Bodenfeuchte 35cm")], "different quantities"),
        ([table("time,T_0cm,T_5cm,Q_9cm", "{t},{0},{1},0.4{k}")], "different quantities"),
        ([table("date,Uhr,0,0.05,0.35", DAY + ",{t:%H.%M}" + READINGS)], "no time of day"),
        ([table(times=clock(datetime(2015, 3, 2))[:5] + TIMES[5:])], "line 2 to 6"),
        ([table("t,0", "{t},{0}", clock(datetime(1970, 1, 1))), table("t,1", "{t},{1}")], "clock"),
        ([table("t,0cm °F", "{t},{0}", values=FAHRENHEIT), table("t,5cm", "{t},{1}")], "no unit"),
    ],
    ids=range(11),
)
def test_doubts_are_named(read, contents, message):
    with pytest.raises(fd.InputError, match=re.escape(message)):
        read(*contents)


@pytest.mark.parametrize("false", [-127, -273.15, 85, 310.2, -66.1])
@pytest.mark.parametrize("header", ["time,0,0.05,0.35", "time,T_0cm,T_5cm,T_35cm"])
def test_impossible_readings_are_set_aside(read, header, false):
    values = U.copy()
    values[50:53, 1] = false
    samples = without_impossible(within(read(table(header, values=values)), "2024-06-02,"))
    assert samples.values.tolist() == values[48:][values[48:] != false].tolist()
    expected = f"x = 0.05 read {false:g} and the like from 2024-06-02 01:00 to 2024-06-02 02:00"
    assert expected + " (log0.csv line 52, 53, 54)" in warnings_of(samples)


def test_true_extremes_are_kept(read):
    fire, pulse = U.copy(), U.copy()
    fire[:, 0] += 200 * np.exp(-(((np.arange(COUNT) - 70) / 12) ** 2))
    pulse[50:53, 0] = 500
    for values in fire, U + 273.15, U - 70, U * [1, 6, 13]:
        assert len(read(table("time,T_0cm,T_5cm,T_35cm", values=values))) == U.size
    assert len(read(table("time,Br_0cm,Br_5cm,Br_35cm", values=pulse))) == U.size


def test_an_open_circuit_in_a_heat_problem(tmp_path, capsys):
    # A steady bed with a flux of 0.2 m/day downwards.
    depths = np.array([0, 0.1, 0.2])
    profile = 10 + 5 * np.expm1(0.2 * 4.18e6 / 86400 / 1.5 * depths)
    values = (profile + np.random.default_rng(0).normal(0, 0.005, (40, 3))).round(3)
    values[:3, 1] = 305, 311, 308
    (tmp_path / "a.csv").write_text(table("time,0,0.1,0.2", values=values))
    (tmp_path / "p.toml").write_text(
        'units = {length = "m", time = "day"}\ndomain.interval = [0, 0.2]\n'
        'heat = {conductivity = 1.5, heat_capacity = 3e6}\nequation.initial = "steady"\n'
        'boundary = {left.value = "data", right.value = "data"}'
    )
    paths = [str(tmp_path / name) for name in ("p.toml", "a.csv", "out")]
    assert main(["reconstruct", *paths[:2], "--varies", "none", "--out", paths[2]]) == 0
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert any("a.csv line 2, 3, 4" in warning for warning in report["warnings"])
    assert report["mean_drift"]["value"] == pytest.approx(0.2, abs=0.005)

    values[:, 2] = 424.8
    (tmp_path / "a.csv").write_text(table("time,0,0.1,0.2", values=values))
    assert main(["reconstruct", *paths[:2], "--out", paths[2]]) == 2
    assert "such as 424.8 were set aside at x = 0.2" in capsys.readouterr().err


X = np.linspace(0, 1, 30)
NOISE = np.random.default_rng(0).normal(0, 0.01, (2, 30))


def runs(header, row, gain, is_interleaved):
    rows = [
        [row.format(run=run, x=x, u=u) for x, u in zip(X, factor * np.sin(3 * X) + noise)]
        for run, factor, noise in zip("AB", (1, gain), NOISE)
    ]
    return "\n".join([header, *np.ravel(rows, "F" if is_interleaved else "C")])


@pytest.mark.parametrize(
    ("header", "row", "options", "is_interleaved", "evidence"),
    [
        ("x,u", "{x},{u}", {}, False, "the positions start again on line 32"),
        ("tube,x,u", "{run},{x},{u}", {}, True, "column 1 (tube) holds 'A' and 'B'"),
        ("x,y,u", "{x},{x},{u}", {}, False, "the positions start again on line 32"),
        ("t,0.5", "{x},{u}", {"time": "t"}, False, "the times start again on line 32"),
        ("run,t,x,u", "{run},{x},1,{u}", {"time": "t"}, True, "column 1 (run) holds 'A' and 'B'"),
    ],
)
def test_stacked_runs_are_told(read, header, row, options, is_interleaved, evidence):
    options = {"time": None} | options
    assert evidence in warnings_of(read(runs(header, row, 1.2, is_interleaved), **options))
    replicates = read(runs(header, row, 1, is_interleaved), **options)
    assert evidence in notes(replicates) and not warnings_of(replicates)


def test_runs_in_two_files_are_told(read):
    files = (table(times=np.arange(COUNT), values=U + shift) for shift in (0, 1))
    assert "start again on line 2 of log1.csv" in warnings_of(read(*files))


def test_rows_in_no_order_are_no_runs(read):
    for seed in range(20):
        x = np.random.default_rng(seed).permutation(X)
        samples = read("\n".join(f"{each},{np.sin(9 * each)}" for each in x), time=None)
        assert not warnings_of(samples) and not notes(samples)
