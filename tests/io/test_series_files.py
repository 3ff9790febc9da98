"""Records as loggers and spreadsheets write them, against the readings that went in."""

import re
from datetime import UTC, date, datetime, timezone

import numpy as np
import openpyxl
import pytest
from loggers import COUNT, DEPTHS, HOUR, TIMES, U, assert_whole, clock, notes, table

import fem_drift as fd
from fem_drift import limits
from fem_drift.data.samples import origin_of
from fem_drift.data.window import parse_moment, within
from fem_drift.io.tables.coefficient import Tabulated
from fem_drift.io.tables.reader import read_table
from fem_drift.io.tables.request import Request


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d/%m/%y %Hh%M"),
        *("%y-%m-%d %H:%M", "%d-%b-%y %H:%M", '"%B %d, %Y %I:%M %p"', "%d juin %Y %H:%M"),
        *("%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%H:%M %d/%m/%Y"),
        *("%d.%m.%Y %H.%M.%S", "%Y年%m月%d日 %H:%M", "%Y-%m-%d %H:%M:%S.000"),
    ],
)
def test_spellings_of_dates(read, spelling):
    assert_whole(read(table(row=f"{{t:{spelling}}},{{0}},{{1}},{{2}}")))


@pytest.mark.parametrize("name", ["{}", "Probe_{}", "sensor ({})"])
@pytest.mark.parametrize("letters", ["ABC", "DEF", "IJK"])
def test_lettered_sensors_have_no_temperature_unit(read, name, letters):
    assert_whole(read(table(",".join(["time", *map(name.format, letters)])), sensors=DEPTHS))


CAMPBELL = """"TOA5","Creek","CR1000","1","OS","CPU:bed.CR1","2","Bed"
"TIMESTAMP","RECORD","BattV_Min","PTemp_C","T(1)","T(2)","T(3)"
"TS","RN","Volts","Deg C","Deg C","Deg C","Deg C"
"","","Min","Smp","Avg","Avg","Avg\""""
HOBO = 'Titre : a\n#,"Date Heure, GMT+02:00"' + ',"Temp., °C (LGR S/N: 7)"' * 3 + ",Arrêté"
LAYOUTS = {
    "campbell": (table(CAMPBELL, '"{t}",{k},12.6,21.5,{0},{1},{2}'), DEPTHS),
    "hobo": (
        table(HOBO, "{k},{t:%m/%d/%y %I:%M:%S %p},{0},{1},{2},")
        + "151,06/04/24 02:41:07 AM,,,,Enregistré\n",
        "0,5 cm,35cm",
    ),
    "date and time": (
        table("Datum;Zeit;0 cm;5 cm;35 cm", "{t:%d/%m/%Y;%H:%M};{0};{1};{2}").replace(".", ","),
        None,
    ),
    "spaces": (table("time 0 0.05 0.35", "{t:%m/%d/%Y %I:%M %p} {0} {1} {2}"), None),
    "time last": (table("P1_35cm,P1_0cm,P1_50mm,stamp", "{2},{0},{1},{t}"), None),
    "nameless": (table(", 0, 0.05, 0.35") + "Mean,14,14,14\n", None),
    "numbered": (table("Date,Sensor #1,Sensor #2,Sensor #3"), DEPTHS),
    "parts": (
        table("Year,Month,Day,Hour,Minute,0,.05,.35", "{t:%Y,%m,%d,%H,%M},{0},{1},{2}"),
        None,
    ),
    "parts and clock": (
        table("Year,Month,Day,Time,0,.05,.35", "{t:%Y,%m,%d,%H:%M},{0},{1},{2}"),
        None,
    ),
    "parts and hhmm": (
        table("Year,Month,Day,hhmm,0,.05,.35", "{t:%Y,%m,%d,%H%M},{0},{1},{2}"),
        None,
    ),
    "date and parts": (table("Date,Hour,Minute,a,b,c", "{t:%Y-%m-%d,%H,%M},{0},{1},{2}"), DEPTHS),
    "date and hhmm": (table("Date,Time,0,.05,.35", "{t:%Y-%m-%d,%H%M},{0},{1},{2}"), None),
    "milliseconds": (table(times=1717200000000 + 1800000 * np.arange(COUNT)), None),
    "long": (table("when,T,depth (cm)", "{t},{2},35\n{t},{0},0\n{t},{1},5"), None),
    "row names": (table('"0","0.05","0.35"'), None),
    "air": (table("time,Air 2 m,T_0cm,T_5cm,T_35cm", "{t},20,{0},{1},{2}"), None),
    "cut short": (table() + "2024-06-04 03:00:00,1", None),
    "serial": (table(times=np.round(45444 + np.arange(COUNT) / 48, 6)), None),
    "newest first": (table(times=TIMES[::-1], values=U[::-1]), None),
    "two downloads": (table(times=TIMES[:90]) + table(times=TIMES[88:], values=U[88:]), None),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout, encoding):
    content, sensors = LAYOUTS[layout]
    samples = read(content, sensors=sensors, encoding=encoding)
    assert_whole(samples)
    assert origin_of(samples).dropped == 0
    assert origin_of(samples).utc_offset == {"hobo": 2 * HOUR, "milliseconds": 0 * HOUR}.get(layout)


def test_one_file_each_with_split_decimals_and_fahrenheit(read):
    header = "Part: DS1922L\nMission Start: Sat Jun 01 00:00:00 CEST 2024\n\nDate/Time,Unit,Value"
    samples = read(
        table(header, "{t:%d/%m/%y %H:%M:%S},C,{0:g}").replace(".", ","),
        table(header, "{t},F,{1}", values=U * 1.8 + 32),
        table(header + ",Remark", "{t:%m/%d/%y %I:%M:%S %p},C,{2},checked"),
        sensors="0cm,5cm,35cm",
    )
    assert_whole(samples)
    origin = origin_of(samples)
    assert (origin.length_unit, origin.labels[1]) == ("m", "Temperature [°C]")
    assert "log1.csv: 3 (Value) at 0.05 m" in origin.columns_read and "°F" in notes(samples)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Day", "Time", *DEPTHS])
    for t, u in zip(TIMES, U.tolist()):
        book.active.append([t.date(), t.time(), *u])
    book.save(tmp_path / "log.xlsx")
    assert_whole(fd.read_samples(tmp_path / "log.xlsx", time=True))


def test_times_in_numbers(read):
    wide = read(table("time (h),0,0.05,0.35", times=np.arange(COUNT) / 2), window=(1, None))
    assert origin_of(wide).time_unit == "h" and wide.times[0] == 1
    assert wide.values.tolist() == U[2:].ravel().tolist()
    long = read("t,x,y,u\n2,0,1,5\n1,1,0,6\n1,1,0,6\n", time="t", columns="x,y,u")
    assert long.times.tolist() == [1, 1, 2] and long.points.tolist() == [[1, 0], [1, 0], [0, 1]]


def test_day_and_month_in_doubt(read):
    for times in clock(step=HOUR / 10), [datetime(2024, 1, day) for day in range(2, 12)]:
        content = table(row="{t:%d/%m/%Y %H:%M},{0},{1},{2}", times=times)
        with pytest.raises(fd.InputError, match=r"line 2: .* ambiguous.*--date-format"):
            read(content)
        for date_format in "%d/%m/%Y", "%d/%m/%Y %H:%M", "DD/MM/YYYY":
            assert read(content, date_format=date_format).times[::3].tolist() == times


def test_a_stated_format_of_any_kind(read):
    assert_whole(read(table(row="{t:%Y-%j %H%M},{0},{1},{2}"), date_format="%Y-%j %H%M"))


def test_months_stay_months(read):
    times = [datetime(2024, month, 1) for month in range(1, 13)]
    assert read(table(times=times)).times[::3].tolist() == times


@pytest.mark.parametrize("line", [2, 60, COUNT + 1])
@pytest.mark.parametrize("bad", ["06/13/2024 05:00", "31/06/2024 05:00", "02/06/2024 25:00", "2/6"])
def test_a_bad_date_is_named(read, bad, line):
    lines = table(row="{t:%d/%m/%Y %H:%M},{0},{1},{2}").splitlines()
    lines[line - 1] = f"{bad},1,2,3"
    with pytest.raises(fd.InputError, match=f"line {line}: '{bad}' is no date"):
        read("\n".join(lines))


def test_dates_that_a_spreadsheet_garbled(read):
    def spelt(t):
        return f"20{t:%m}/{t.day}/{t:%y %H:%M}" if t.day < 13 else f"{t:%m/%d/%y %I:%M:%S %p}"

    times = clock(datetime(2024, 9, 11))
    samples = read(table(times=map(spelt, times)))
    assert_whole(samples, times)
    assert "spreadsheet" in notes(samples)
    with pytest.raises(fd.InputError, match="--date-format %Y-%d-%m"):
        read(table(row="{t:%Y-%d-%m %H:%M},{0},{1},{2}"))


@pytest.mark.parametrize("step", [HOUR / 6, HOUR, 2 * HOUR])
@pytest.mark.parametrize(
    "change, hours", [(datetime(2024, 3, 31, 2), 1), (datetime(2024, 11, 3, 2), -1)]
)
def test_clock_change(read, change, hours, step):
    times = clock(change - 20 * HOUR, step)
    local = [t + hours * HOUR * (t >= change) for t in times]
    long = "{t},0,{0}\n{t},0.05,{1}\n{t},0.35,{2}"
    for content in table(times=local), table("time,x,u", long, local):
        samples = read(content)
        assert_whole(samples, times)
        assert "an hour" in notes(samples)
    zoned = [f"{wall}+0{2 + hours * (t >= change)}:00" for t, wall in zip(times, local)]
    assert_whole(read(table(times=zoned)), times)


def test_unclear_clock_change_is_refused_unless_outside_the_window(read):
    change = datetime(2024, 10, 27, 3)
    local = sorted(t - HOUR * (t >= change) for t in clock(change - 20 * HOUR))
    with pytest.raises(fd.InputError, match="line 41: the clock seems to have changed"):
        read(table(times=local))
    assert len(read(table(times=local), window=",2024-10-26")) == 3 * 34


def test_an_hour_lost_on_another_day_is_a_gap(read):
    times = [t + HOUR * (k >= 52) for k, t in enumerate(TIMES)]
    assert_whole(read(table(times=times)), times)


def test_files_in_two_zones(read):
    samples = read(
        table('"Date, GMT+02:00",0,0.05', "{t},{0},{1}"),
        table("Date (UTC),0.35", "{t},{2}", [t - 2 * HOUR for t in TIMES]),
    )
    assert_whole(samples)


def test_a_count_since_a_date_keeps_its_unit(read):
    samples = read(table("hours since 2024-06-01,0,0.05,0.35", times=np.arange(COUNT) / 2))
    assert origin_of(samples).time_unit == "h"


def test_headers_that_are_overruled_are_told(read):
    assert "overrules" in notes(read(table(), sensors=DEPTHS[::-1]))
    assert "overrules" not in notes(read(table("time,1,2,3"), sensors=DEPTHS))


def test_a_sensor_that_sticks_for_some_hours(read):
    values = U.copy()
    values[60:80, 2] = values[60, 2]
    assert origin_of(read(table(values=values))).dropped == 20


def test_dead_sensors_and_spikes(read):
    values = U.copy()
    values[60:, 0], values[100:, 1], values[10, 1], values[30, 2] = values[60, 0], np.nan, -7999, 85
    samples = read(table(values=values))
    origin = origin_of(samples)
    assert [np.sum(samples.points == x) for x in DEPTHS] == [60, 99, COUNT]
    assert origin.dropped == 90 + 51 and "stuck" in notes(samples)
    assert [(spike["line"], spike["value"]) for spike in origin.spikes] == [(32, 85)]
    assert origin_of(within(samples, "2024-06-02,")).spikes == ()


def test_a_sensor_that_never_worked_keeps_its_place(read):
    samples = read(table(CAMPBELL, '"{t}",{k},12.6,21.5,{0},"NAN",{2}'), sensors=DEPTHS)
    assert samples.points.tolist() == [0, 0.35] * COUNT and "no readings" in notes(samples)


def test_a_rare_event_is_no_dead_sensor(read):
    times, values = [TIMES[0] + k * HOUR for k in range(4 * COUNT)], np.tile(U, (4, 1))
    lines = table("Date,a,b,c,Coupler", "{t},{0},{1},{2},", times, values).splitlines()
    lines[104] += "Logged"
    assert len(read("\n".join(lines), sensors=DEPTHS)) == values.size


def test_a_coarse_sensor_is_not_stuck(read):
    assert len(read(table(values=np.round((U + 0.3) / 4) * 4))) == U.size


@pytest.mark.parametrize(
    "content, options, message",
    [
        (table("time,T1,T2,T3"), {}, "--sensors"),
        (table("time,T1,T2,T3"), {"columns": "T1,T2"}, "--sensors"),
        (table("time,T_0_5cm,T_2_5cm,T_7_5cm"), {}, "--sensors"),
        (table(), {"sensors": "0,1"}, "2 position(s) for 3 column(s)"),
        (table(), {"sensors": "0,5,10cm"}, "some positions have a unit"),
        (table(), {"window": "2025-01-01,"}, "run from 2024-06-01 00:00 to"),
        (table(), {"window": "01/06/2024,"}, "may be 2024-01-06 or 2024-06-01"),
        (table(), {"window": "1,2"}, "Give dates"),
        (table().replace("2024-06-02 10:00", "2042-06-02 10:00"), {}, "line 70"),
        (table(row="{t:%Y-%m-%d %I:%M},{0},{1},{2}"), {}, "again, with another reading"),
        (table("time,a,b,c").replace(".", ","), {"sensors": DEPTHS}, "decimal marks"),
        (table() + table("time,0.35,0.05,0"), {}, "line 152 starts another table"),
        (table("time,VWC_5cm,T_5cm,T_10cm"), {}, "different quantities"),
        (table("time,depth,T", "{t},0,{0}\n{t},1,{1}"), {"sensors": "0"}, "Leave out --sensors"),
    ],
    ids=range(14),
)
def test_refusals(read, content, options, message):
    with pytest.raises(fd.InputError, match=re.escape(message)):
        read(content, **options)


def test_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "READINGS", 400)
    with pytest.raises(fd.InputError, match="450 readings exceed the limit of 400"):
        read(table())


def test_samples_with_times():
    times = [datetime(2024, 6, 1, 12, tzinfo=UTC), datetime(2024, 6, 1, tzinfo=timezone(2 * HOUR))]
    samples = fd.Samples([0, 1], [5, 6], [1, 2], times=times)
    assert samples.times.tolist() == [datetime(2024, 6, 1, 14), datetime(2024, 6, 1)]
    assert within(samples, ("2024-06-01T11:00Z", date(2024, 6, 1))).noise.tolist() == [1]
    assert parse_moment("13.06.2024 8:00 GMT+1", 2 * HOUR) == np.datetime64("2024-06-13T09:00")
    for bad in [0, np.nan], [times[0], TIMES[0]], ["a", "b"], [1]:
        with pytest.raises(fd.InputError, match="time"):
            fd.Samples([0, 1], [5, 6], times=bad)


def test_dated_table_of_a_problem(tmp_path):
    path, request = tmp_path / "top.csv", Request(None, 1, may_be_dated=True)
    path.write_text(table('#,"Date, GMT+01:00",T', "{k},{t:%d.%m.%Y %H:%M},{0}"))
    dated, start = read_table(path, request), TIMES[0].replace(tzinfo=UTC).timestamp()
    assert dated.origin.is_dated and dated.origin.utc_offset == HOUR
    top = Tabulated(dated, {"t": (0, 9)}, None, False, lambda s, _: (s - start) / 3600)
    assert top.at(np.zeros((3, 1)))(np.array([2.0])) == U[4, 0]
    with pytest.raises(fd.InputError, match="no date for t = 0"):
        Tabulated(dated, {"t": (0, 9)}, None, False)
    path.write_text(table("date,t,T", "{t},{k},{0}"))
    assert read_table(path, request).values[0].tolist() == [1, U[0, 0]]
