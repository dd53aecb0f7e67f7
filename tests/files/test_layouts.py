"""Tables as labs and exports write them: the clean result, or a message with the cause."""

import io
import random
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import diffusions as df
from diffusions.files.tables import read_table
from diffusions.fitting.sample import Choices, Sample

NAMES = ("sand", "silt", "clay")
ROWS = ["77.5,19.5,3.0", "71.9,24.9,3.2", "50.7,36.1,13.2"]
ROWS += ["52.2,40.9,6.9", "70.0,26.5,3.5", "43.1,45.3,11.6"]
PERCENT = np.array([row.split(",") for row in ROWS], dtype=float)
BODY = "\n".join(ROWS) + "\n"
PLAIN = "sand,silt,clay\n" + BODY
SPACED = BODY.replace(",", "   ")
READING = ("decimal", "separator", "header", "lines", "transpose", "sheet")


def beside(name, cells, first=True):
    pairs = zip([name, *cells], ["sand,silt,clay", *ROWS], strict=True)
    return "".join(",".join(pair if first else pair[::-1]) + "\n" for pair in pairs)


LABELLED = beside("site", [f"S{i}" for i in range(1, 7)])
NAMED = beside("site", ["Alder", "Birch", "Cedar Creek", "Elm", "Fir", "Hazel"])

PLACES = ["North Bay,1968", "Elm,1968", "Old Mill Pond,1968", *["Fir Cove,1968"] * 3]
SPACED_WITH_WORDS = beside("place,year", PLACES, first=False).replace(",", "   ")


@pytest.fixture
def read(tmp_path):
    def sample(content, **options):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        reading = {name: options.pop(name) for name in READING if name in options}
        return Sample.of(read_table(tmp_path / "t", **reading), Choices(**options))

    return sample


def assert_clean(found, names=NAMES):
    assert found.names == names
    assert_allclose(found.values, PERCENT / PERCENT.sum(axis=1, keepdims=True))


def skipped(notes):
    """The lines that the notes name as skipped."""
    lines = set()
    for spans in re.findall(r"Skipped lines? ([\d, -]+)", " ".join(notes)):
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", spans):
            lines.update(range(int(first), int(last or first) + 1))
    return lines


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        ("# sand silt clay\n" + SPACED, []),
        ("# made on 2020-01-31\n# sand silt clay\n" + SPACED + "# end\n", [1, 9]),
        ("# sand, silt, clay\n" + SPACED, []),
        ("Sediments near one small north lake\n" + SPACED_WITH_WORDS, [1]),
        ("% sand silt clay\n" + SPACED, []),
        ("#" + PLAIN, []),
        ("Grain sizes, north lake, 1968, dry\n" + PLAIN, [1]),
        ("Grain sizes, north lake, 1968, dry\n" + LABELLED, [1]),
        ("Grain sizes,north lake,dry\n\n" + PLAIN, [1]),
        ("Year,1968\nCores,6\n" + PLAIN, [1, 2]),
        ("Grain sizes of a lake\nsand   silt   clay\n----   ----   ----\n" + SPACED, [1, 3]),
        (PLAIN.replace("clay\n", "clay\nwt%,wt%,wt%\n"), [2]),
        (PLAIN.replace("clay\n", "clay\n>63 um,2-63 um,<2 um\n"), [2]),
        (LABELLED + "Avg,60.9,32.2,6.9\n", [8]),
        (NAMED + "Mittelwert,60.9,32.2,6.9\n", [8]),
        (NAMED + "Moyenne,60.9,32.2,6.9\nEcart,14.0,10.1,4.5\n", [8, 9]),
        (NAMED + "Summe,365.4,193.2,41.4\n", [8]),
        (LABELLED + "Mittel,60.8,32.2,7.0\nStabw.,13.1,9.9,4.1\n", [8, 9]),
        (LABELLED + ",60.9,32.2,6.9\n", [8]),
        (PLAIN + "60.9,32.2,6.9\n", [8]),
        (LABELLED.replace("clay\n", "clay\nAll,60.9,32.2,6.9\n"), [2]),
        (LABELLED.replace("S4", "Subtotal,200.1,80.5,19.4\nS4"), [5]),
        (PLAIN + "Source: lab book, page 4\n", [8]),
        (LABELLED + "Source: lab book, page 4\n", [8]),
        (LABELLED + "Grand Total,365.4,193.2,41.4\nSD,14.0,10.1,4.5\nn,6,6,6\n", [8, 9, 10]),
        (LABELLED + "\n(6 rows)\n", [9]),
        (PLAIN.replace("52.2", "sand,silt,clay\n52.2"), [5]),
        (PLAIN.replace("52.2", "# 1,2,97\n52.2"), [5]),
        (beside("a,b,c,d", [",,,", ",,,", *["1,2,3,4"] * 4], first=False), []),
        (beside("a,b,c,d", [",,,", ",,,", *["1,2,3,4"] * 4]), []),
        (beside("note", ["", '"wet', "", "dry", "", ""], first=False), []),
        (beside("note", ['"wet', "", "", '"dry', "", ""], first=False), []),
        (beside("note", ["", '"wet,\nand cold"', "", "", "", ""], first=False), []),
        (beside("site", [f"lake;core{i}" for i in range(6)]), []),
        (beside("site", [f"a|b\t{i}" for i in range(6)]), []),
        (beside("date", [f"0{i}.03.2020" for i in range(1, 7)]), []),
        (beside("state", ["ND", "SD", "NA", "MN", "NE", "SE"]), []),
        (beside("site", [f"#{i}" for i in range(1, 7)]), []),
        (beside("depth", ["1.5", '"2,5"', "3", "4", "5", "6"]), []),
    ],
    ids=lambda value: repr(value)[-30:] if isinstance(value, str) else "",
)
def test_a_layout_gives_the_clean_result_and_names_each_skipped_line(read, content, lines):
    found = read(content)
    assert_clean(found)
    assert skipped(found.notes) == set(lines)


@pytest.mark.parametrize("gap", [" ", "   "])
def test_spaced_names_keep_their_units(read, gap):
    names = tuple(f"{name} (%)" for name in NAMES)
    assert_clean(read(gap.join(names) + "\n" + SPACED), names)


def test_spaced_names_of_two_words(read):
    names = ("fine sand", "coarse silt", "clay")
    assert_clean(read("   ".join(names) + "\n" + SPACED), names)


def test_a_last_row_with_an_odd_label_and_no_telling_values_is_used_with_a_note(read):
    found = read(LABELLED + "Reference,30,30,40\n")
    assert len(found.values) == 7
    assert re.search(r"Used line 8 \(Reference.* could be a summary", " ".join(found.notes))


def test_a_name_that_is_used_twice_is_numbered(read):
    assert_clean(read("a,a,b\n" + BODY), ("a", "a (2)", "b"))


def test_a_missing_first_value_does_not_name_its_column(read):
    assert read("share\nn/a\n0.2\n0.3\n0.5\n", drop_bad_rows=True).names == ("share",)


@pytest.mark.parametrize("names", [("0", "1", "2"), ("500", "63", "2"), ("Na", "Nd", "Fe")])
def test_names_that_look_like_data(read, names):
    assert_clean(read(",".join(names) + "\n" + BODY), names)


@pytest.mark.parametrize(
    ("content", "cause", "options"),
    [
        (PLAIN + "\nclay,silt,sand\n" + BODY, "second table may begin at line 9", {"lines": "1-7"}),
        (LABELLED + "S7,#DIV/0!,#DIV/0!,#DIV/0!\n", r"line 8 \(S7\)", {"drop_bad_rows": True}),
        (LABELLED + "S7,,,\n" + "S8,-1,50,51\n", r"line 9 \(S8\)", {"drop_bad_rows": True}),
        (PLAIN + "50.1,40", "line 8", {"drop_bad_rows": True}),
        (PLAIN + '"50,40,10"\n', "line 8", {"drop_bad_rows": True}),
        (PLAIN.replace("clay\n", "clay\nNA,NA,50\n"), "line 2", {"drop_bad_rows": True}),
        ("sand silt clay\n" + SPACED + "50 40\n", "line 8", {"lines": "1-7"}),
    ],
    ids=range(7),
)
def test_a_damaged_table_is_refused_until_an_option_settles_it(read, content, cause, options):
    with pytest.raises(df.InputError, match=cause):
        read(content)
    assert_clean(read(content, **options))


def test_two_possible_headers_are_both_named(read):
    content = "sand,silt,clay\nSand,Schluff,Ton\n" + BODY
    assert re.search(
        r"could be line 1 .* or line 2 .* option header", " ".join(read(content).notes)
    )
    assert_clean(read(content, header=1))
    assert_clean(read(BODY, header=0), ("column 1", "column 2", "column 3"))


SIDEWAYS = "".join(
    "\t".join([name, *map(str, row)]) + "\n"
    for name, row in zip(("part", *NAMES), [list("ABCDEF"), *PERCENT.T], strict=True)
)
BIOM = "# Constructed from biom file\n#OTU ID\tA\tB\tC\tD\ttaxonomy\n"
BIOM += "11\t3.0\t0.0\t41.0\t7.0\tk__A; p__B\n25\t20.0\t9.0\t2.0\t30.0\tk__A; p__C\n"
BIOM += "37\t5.0\t60.0\t8.0\t1.0\tk__A\n"


def test_parts_in_rows_are_recognised(read):
    for content, options in [(SIDEWAYS, {}), (BIOM, {}), (BIOM, {"counts": True})]:
        with pytest.raises(df.InputError, match=r"seem to be in the rows.* option transpose"):
            read(content, **options)
    assert_clean(read(SIDEWAYS, transpose=True))
    found = read(BIOM, transpose=True, counts=True)
    assert (found.names, found.totals.tolist()) == (("11", "25", "37"), [28, 69, 51, 38])


@pytest.mark.parametrize(
    ("mark", "limit"),
    [
        *((mark, 0.5) for mark in ("<0.5", "< 0.5", "\u22640.5", "<0.5%", "ND (<0.5)", "0.5 U")),
        *(
            (mark, 3.2)
            for mark in ("0", "n.d.", "ND", "BDL", "<LOD", "< LOQ", "tr", "not detected")
        ),
    ],
)
def test_marks_below_the_detection_limit_count_as_zeros(read, mark, limit):
    content = PLAIN.replace("77.5,19.5,3.0", f"80.5,19.5,{mark}")
    with pytest.raises(df.InputError, match=r"A part is 0.* line 2: the option zeros"):
        read(content)
    assert len(read(content, zeros="drop").values) == 5
    first = np.array([80.5, 19.5, 0.65 * limit])
    assert_allclose(read(content, zeros="replace").values[0], first / first.sum())


def workbook(rows, **cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "=1/3"])
@pytest.mark.parametrize("at", [1, 4, 7])
def test_failed_rows_of_a_workbook_are_named(read, cell, at):
    rows = [NAMES, *PERCENT.tolist()]
    content = workbook([*rows[:at], [cell] * 3, *rows[at:]])
    with pytest.raises(df.InputError, match=f"no number in line {at + 1}"):
        read(content)
    assert_clean(read(content, drop_bad_rows=True))


@pytest.mark.parametrize("address", ["XFD1048576", "Z1048576"])
def test_a_stray_cell_far_from_the_table_is_refused_at_once(read, address):
    with pytest.raises(df.InputError, match=r"row 1,048,576.* stray cell"):
        read(workbook([NAMES, *PERCENT.tolist()], **{address: "x"}))


def test_a_stray_cell_in_an_open_document_is_refused_before_the_library_sees_it(read):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    content = (
        f'<table:table table:name="a"><table:table-row>{cell}</table:table-row>'
        '<table:table-row table:number-rows-repeated="999998"/><table:table-row>'
        f'<table:table-cell table:number-columns-repeated="999999"/>{cell}</table:table-row>'
        '<table:table-row table:number-rows-repeated="500"/></table:table>'
    )
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("content.xml", content)
    with pytest.raises(df.InputError, match=r"1,000,000,000,000 cells.* stray cell"):
        read(file.getvalue())


def test_a_workbook_with_a_damaged_part_is_refused(read):
    whole, damaged = zipfile.ZipFile(io.BytesIO(workbook([NAMES]))), io.BytesIO()
    with zipfile.ZipFile(damaged, "w") as archive:
        for name in whole.namelist():
            archive.writestr(name, whole.read(name)[: 40 if "workbook" in name else None])
    with pytest.raises(df.InputError, match="not a workbook that can be read"):
        read(damaged.getvalue())


TITLES = ["Grain sizes, north lake, 1968, dry", "Table 3", "Core 12; 1968; dry", "# lab 4, run 7"]
TITLES += ["Sediments of the north lake", "# 20 40 40", "Operator: unknown", "Date: 01.03.2020"]
FOOTERS = ["Source: lab book, page 4", "n = 6", "* dried at 105 C", "# end", "(c) 2020, lab 4"]
SPARE = {
    "site": lambda i: f"S{i}",
    "core": lambda i: f"lake;core{i}",
    "place": lambda i: ["North Bay", "Elm", "Fir, east", "Old Mill Pond"][i % 4],
    "date": lambda i: f"{i + 1:02}.03.2020",
    "depth": lambda i: str(110 + 37 * i),
    "year": lambda i: "1968",
    "note": lambda i: ["", "", "wet", '5" core'][i % 4],
    "pH": lambda i: "" if i < 2 else str(5 + i % 3),
}


def dressed(rng):
    """A table's text, its names and percentages, and the lines that are neither."""
    n, k = rng.choice([4, 6, 9, 25]), rng.choice([2, 3, 3, 5])
    tenths = np.random.default_rng(rng.randrange(2**32)).dirichlet([3] * k, n)
    tenths = 1 + np.floor(990 * tenths)
    tenths[:, 0] += 1000 - tenths.sum(axis=1)
    values, names = tenths / 10, ("sand", "silt", "clay", "peat", "gravel")[:k]
    separator = rng.choice([",", ",", ";", "\t", "|", "   "])
    mark, quoting = rng.choice(".," if separator != "," else "."), rng.choice([0, 0, 1, 2])
    spare = rng.sample(list(SPARE), rng.randrange(4))
    cut = rng.randint(0, len(spare))
    before, after = spare[:cut], spare[cut:]

    def line(cells):
        def quoted(cell):
            must = separator in cell or '"' in cell or (separator.isspace() and not cell)
            is_text = not re.fullmatch(r"[\d.,]*", cell)
            return '"' + cell.replace('"', '""') + '"' if must or quoting > 1 - is_text else cell

        return separator.join(map(quoted, cells))

    def numbers(row):
        return [f"{x:.1f}".replace(".", mark) for x in row]

    lines = [(rng.choice(TITLES), True) for _ in range(rng.choice([0, 0, 1, 2]))]
    lines += [("", False)] * rng.randrange(2)
    lines.append((rng.choice(["", "", "", "# "]) + line([*before, *names, *after]), False))
    if rng.random() < 0.3:
        units = [rng.choice(["%", "wt%", "(%)"])] * k
        lines.append((line([""] * len(before) + units + [""] * len(after)), True))
    for i, row in enumerate(values):
        cells = [*(SPARE[s](i) for s in before), *numbers(row), *(SPARE[s](i) for s in after)]
        lines.append((line(cells), False))
        lines += [("# checked twice", True)] * (rng.random() < 0.03)
    summaries = {"Avg": np.mean, "Grand Total": np.sum, "SD": np.std}
    for label in rng.sample(list(summaries), rng.randrange(3)) if before else []:
        cells = [label, *[""] * (len(before) - 1), *numbers(summaries[label](values, axis=0))]
        lines.append((line(cells + [""] * len(after)), True))
    lines += [(rng.choice(FOOTERS), True) for _ in range(rng.choice([0, 0, 1, 2]))]
    text = rng.choice(["\n", "\r\n"]).join(text for text, _ in lines)
    return text, names, values, {i for i, (_, is_extra) in enumerate(lines, 1) if is_extra}


@pytest.mark.parametrize("count", [150, pytest.param(10_000, marks=pytest.mark.long)])
def test_a_dressed_table_gives_the_clean_result_or_a_cause(read, count):
    refused = 0
    for seed in range(count):
        text, names, values, extra = dressed(random.Random(seed))
        try:
            found = read(text)
        except df.InputError as error:
            refused += 1
            cause = re.search(r"[Ll]ine \d|the option \w+", str(error))
            assert cause, text
            continue
        assert (found.names, skipped(found.notes)) == (names, extra), text
        assert_allclose(found.values, values / 100, err_msg=text)
    assert refused < 0.03 * count
