import fitsio
import numpy as np
import pytest

from polkapix.errors import PolkapixError
from polkapix.formats.detector_tables import read_detector_table
from polkapix.formats.text import read_yaml
from tests.formats.rewrite import Hdu, save

CSV = "name,efficiency,sigma\n010,0.83,1e-7\n143-1b,0.5,\n"
DETECTORS = [
    {"name": "010", "efficiency": 0.83, "sigma": 1e-7},
    {"name": "143-1b", "efficiency": 0.5},
]


@pytest.fixture
def saved(tmp_path):
    def write(content):
        path = tmp_path / "saved.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline, saved):
    assert read_yaml(saved(f"a: µK{newline}b:{newline}".encode(encoding))) == {"a": "µK", "b": None}
    assert read_detector_table(saved(CSV.replace("\n", newline).encode(encoding))) == DETECTORS


def test_yaml_scalars_stay_as_typed(saved):
    typed = ["100", "010", "1e3", "1_0", "no", "12:30", "1e-7", "2020-01-01", "="]
    text = (
        f"a: [{', '.join(typed)}]\nb: [true, False, null, ~]\nc: &c {{x: 1}}\nd: {{<<: *c, x: 2}}"
    )
    assert read_yaml(saved(text)) == {
        "a": typed,
        "b": [True, False, None, None],
        "c": {"x": "1"},
        "d": {"x": "2"},
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a:\n  b: 1\n  b: 2\n", "line 3: b is already set on line 2"),
        ("a:\n\tb: 1\n", "line 2: .*spaces, not tabs"),
        ("files: *.fits\n", "line 1: .*put quotes"),
        ('files: "C:\\data"\n', "line 1: .*single quotes"),
        ("a: [1\nb: 2\n", "line 2: .*from line 1"),
        ("a: 1\n---\nb: 2\n", "several YAML documents"),
        ("# nothing\n", "holds no settings"),
        ("a: 1\nb: é".encode("cp1252"), "line 2: not UTF-8"),
    ],
)
def test_broken_yaml(content, message, saved):
    with pytest.raises(PolkapixError, match=rf"saved\.txt.*{message}"):
        read_yaml(saved(content))


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";"),
        CSV.replace(",", "\t"),
        CSV.replace(",", " , "),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        "# the name of each\nOur detectors,,\n\n" + CSV + ",,\n\n",
        "# " + CSV,
        CSV.replace("name", '"Name"').replace("010", '"010"').replace("e-7", "E-07"),
        CSV.replace("\n", ",\n"),
        CSV.replace("\n", ",Notes\n"),
        'name,efficiency,sigma,notes\n010,0.83,1e-7,"two\n# lines"\n143-1b,0.5,,5" wide\n',
        'name,efficiency,sigma,notes\n010,0.83,1e-7,"open\n143-1b,0.5,,"closed"\n',
    ],
)
def test_tables_as_people_save_them(text, saved):
    assert read_detector_table(saved(text)) == DETECTORS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,efficiency\na,0,83\n", "line 2: has 3 values"),
        ("name,efficiency,gain\na,0.83\n", "line 2: has 2 values"),
        ("name;gain\na;1,234\n", "line 2: gain is '1,234'"),
        ("name;gain;sigma\na;1.234;0,5\n", "line 2: gain is '1.234'"),
        ("name,gain\na,nan\n", "line 2: gain is 'nan'"),
        ("name,efficiency\na,83\n", r"a: efficiency must be in \[0, 1\]"),
        ("name,efficency\na,1\n", "unknown column efficency"),
        ("name,gain,Gain\na,1,2\n", "a column is given twice"),
        ("name,sigma (uK)\na,1\n", "remove the units"),
        ("name,gain\na,1\na,2\n", "lists a more than once"),
        ("name,gain\n,1\n", "has no name"),
        ("name,gain\n", "lists 0 detectors"),
        ("name,angle_deg (rad)\na,1\n", "remove the units"),
        ("gain,name\n#DIV/0!,a\n1,b\n", "line 2: gain is '#DIV/0!'"),
        ("name,angle\na,1\n", "unknown column angle"),
        (b"PK\x03\x04\x14", "is a workbook.*save it as CSV"),
        ("a,1\n", "no column name"),
    ],
)
def test_broken_tables(text, message, saved):
    with pytest.raises(PolkapixError, match=rf"saved\.txt.*{message}"):
        read_detector_table(saved(text))


def test_a_rimo_gives_efficiency_and_angle(tmp_path):
    columns = {
        "DETECTOR": np.array(["143-1a", "143-5"]),
        "PSI_UV": np.array([44.0, 1.0]),
        "PSI_POL": np.radians([1.4993, 0.0]),
        "EPSILON": np.array([0.0915, 1.0]),
    }
    other = Hdu({"FREQUENCY": np.array([143.0])})
    save(tmp_path / "rimo.fits", {"MAPS": other, "CHANNELS": Hdu(columns, {"PSI_POL": "rad"})})
    polarized, total_power = read_detector_table(str(tmp_path / "rimo.fits"))
    expected = {"name": "143-1a", "efficiency": 0.9085 / 1.0915, "angle_deg": 45.4993}
    assert polarized == pytest.approx(expected)
    assert total_power == {"name": "143-5", "efficiency": 0.0, "angle_deg": 1.0}


@pytest.mark.parametrize(
    "header", ["Angle Deg;Frequency GHz", "angle-deg;frequency_ghz", "Angle (°);Frequency [GHz]"]
)
def test_a_table_saved_by_excel(header, saved):
    text = f"Name;{header};Horn;Notes\r\n143-1a;45,5;143;h1;réglé à 5 µK\r\nx;;;;\r\n"
    assert read_detector_table(saved(text.encode("cp1252"))) == [
        {"name": "143-1a", "angle_deg": 45.5, "frequency_ghz": 143, "horn": "h1"},
        {"name": "x"},
    ]


def test_a_rimo_with_dimensioned_names_and_a_frequency(tmp_path):
    rows = np.array(
        [("LFI18S", 0, 70.4e9)], [("DETECTOR", "S8"), ("EPSILON", float), ("FREQ", float)]
    )
    with fitsio.FITS(str(tmp_path / "rimo.fits"), "rw") as fits:
        fits.write(rows, units=["", "", "Hz"])
        fits[1].write_key("TDIM1", "(8,1)")
    (detector,) = read_detector_table(str(tmp_path / "rimo.fits"))
    assert detector == pytest.approx({"name": "LFI18S", "efficiency": 1, "frequency_ghz": 70.4})
