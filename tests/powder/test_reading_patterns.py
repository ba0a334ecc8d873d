import gzip
import io
import json
import struct
import zipfile
from contextlib import suppress

import numpy as np
import pytest

import kh_phase
from kh_phase import InputError
from kh_phase.powder.files import xml_formats

ANGLES = 10 + 0.02 * np.arange(200)
COUNTS = np.random.default_rng(0).poisson(400, 200)


def rows(form):
    return "".join(form.format(angle, count) + "\n" for angle, count in zip(ANGLES, COUNTS, strict=True))


def archive(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
        for name, text in members.items():
            packed.writestr(f"Data0/{name.replace('_', '.')}", text)
    return stream.getvalue()


def bruker_3():
    head = bytearray(b"RAW1.01".ljust(712 + 304, b"\0"))
    for place, kind, value in (
        (12, "I", 1),
        (624, "d", 1.2),
        (712, "I", 304),
        (716, "I", 200),
        (728, "d", 10),
        (888, "d", 0.02),
    ):
        struct.pack_into(f"<{kind}", head, place, value)
    return bytes(head) + COUNTS.astype("<f4").tobytes()


WORDS = " ".join(map(str, COUNTS))
XRDML = f"""<?xml version="1.0"?><xrdMeasurements xmlns="http://www.xrdml.com/XRDMeasurement/2.0">
<kAlpha1>1.2</kAlpha1><dataPoints><positions axis="2Theta"><startPosition>10</startPosition>
<endPosition>13.98</endPosition></positions><counts>{WORDS}</counts></dataPoints></xrdMeasurements>"""
BRML = f"""<RawData><WaveLengthAlpha1 Value="1.2"/><DataRoute RouteFlag="Measured">
{rows("<Datum>1,{:.2f},{}</Datum>")}
<RawDataView Start="1"><FieldDefinitions FieldName="TwoTheta"/></RawDataView>
<RawDataView Start="2" Length="1"><Recording/></RawDataView></DataRoute></RawData>"""
FIELDS = "".join(f"{count:8d}" + "\n" * (at % 10 == 9) for at, count in enumerate(COUNTS))
FILES = {
    "a.xy": "# wavelength 1.2\n" + rows("{:.2f} {}"),
    "a.xye": "1.2\n" + rows("{:.2f}\t{} 20.0") + "END\n",
    "a.xy.gz": gzip.compress(("lambda = 1.2\n" + rows("{:.2f} {}")).encode()),
    "a.csv": "Wavelength,1.2\nAngle,Intensity\n" + rows("{:.2f},{}"),
    "turned.csv": "Wavelength 1.2\ni;Remark;Counts;2θ\n-;-;cts;°\n"
    + rows("7;a b;{1};{0:.2f}").replace(".", ","),
    "old_mac.csv": ("Wavelength 1.2\n" + rows("{:.2f},{}")).replace("\n", "\r"),
    "german.txt": "Wavelength 1.2\n" + rows("{:.2f};{}").replace(".", ","),
    "falling.dat": "1.2\n" + "\n".join(rows("{:.2f} {}").splitlines()[::-1]),
    "a.uxd": f"_WL1=1.2\n_START=10\n_STEPSIZE=0.02\n_COUNTS\n{WORDS}\n",
    "a.ras": '*HW_XG_WAVE_LENGTH_ALPHA1 "1.2"\n*RAS_INT_START\n' + rows("{:.2f} {} 1") + "*RAS_INT_END\n",
    "a.gsa": "wavelength 1.2\nBANK 1 200 20 CONST 1000 2 0 0 STD\n" + FIELDS,
    "a.cif": "data_a _diffrn_radiation_wavelength 1.2\nloop_\n_pd_meas_2theta_scan\n_pd_meas_counts_total\n"
    + rows("{:.2f} {}"),
    "a.xrdml": XRDML,
    "a.brml": archive(RawData0_xml=BRML),
    "a.rasx": archive(
        Profile0_txt=rows("{:.2f} {} 1"),
        MesurementConditions0_xml="<a><WavelengthKalpha1>1.2</WavelengthKalpha1></a>",
    ),
    "a.raw": bruker_3(),
}


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_pattern_and_survives_damage(tmp_path, name):
    pattern = kh_phase.read(path := saved(tmp_path, name, FILES[name]))
    assert pattern.two_theta == pytest.approx(ANGLES) and pattern.intensity.tolist() == COUNTS.tolist()
    assert pattern.wavelength == 1.2 and np.median(pattern.sigma) == pytest.approx(20, rel=0.2)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for place in random.integers(len(whole), size=12).tolist() + random.integers(60, size=4).tolist():
        for damaged in (whole[:place], whole[:place] + random.bytes(2) + whole[place + 2 :]):
            with suppress(InputError):
                found = kh_phase.read(saved(tmp_path, name, damaged))
                assert np.isfinite([found.two_theta, found.intensity, 1 / found.sigma]).all()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gsa", "title\nBANK 1 200 20 SLOG 1000 2000 0.0004 0 FXYE\n", "time-of-flight"),
        ("a.xye", "# TOF counts\n" + rows("{:.2f}e3 {} 1"), "time-of-flight"),
        ("a.xy", rows("{:.2f} {}").replace("11.00 ", "11.00 x"), "line 51"),
        (
            "a.csv",
            "2theta;counts\n" + rows("{:.2f};1_{}").replace(".", ",").replace("_", "."),
            "line 2.*thousands",
        ),
        ("a.csv", "2theta,counts\n" + rows("{:.2f},{}").replace("10.00,", "about 10,"), "line 2"),
        ("a.xy", "10 1\n11 2\n12 3\n", "only 3 angles"),
        ("a.xy", "# Q I\n" + rows("{:.2f} {}"), "not 2θ"),
        ("a.raw", bruker_3()[:-9], "cut short"),
        ("a.raw", bruker_3()[:716] + b"\xff\xff\xff\x7f" + bruker_3()[720:], "limit is 1,000,000"),
        ("a.xrdml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ("a.brml", archive(other_txt="1"), "holds no scan"),
    ],
    ids=range(11),
)
def test_what_cannot_be_used_gets_one_message(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message) as caught:
        kh_phase.read(saved(tmp_path, name, content))
    assert name in str(caught.value)


def test_an_archive_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(xml_formats, "MOST_BYTES", 5000)
    with pytest.raises(InputError, match="larger than 5,000"):
        kh_phase.read(saved(tmp_path, "a.brml", FILES["a.brml"]))


def test_the_ins_beside_a_pattern_describes_it_and_keywords_overrule_both(tmp_path):
    saved(tmp_path, "a.xy", FILES["a.xy"])
    saved(tmp_path, "a.ins", "CELL 1.5418 5 6 7 90 90 90\nLATT 1\nSFAC Na Cl\nUNIT 4 6\n")
    for name in ("a", "a.ins", "a.xy"):
        pattern = kh_phase.read(tmp_path / name)
        assert (pattern.wavelength, pattern.cell.c, pattern.formula) == (1.54056, 7, {"Na": 4, "Cl": 6})
    pattern = kh_phase.read(tmp_path / "a.xy", wavelength=0.5, formula="KBr", radiation="neutron")
    assert (pattern.wavelength, pattern.radiation, pattern.formula) == (0.5, "neutron", {"K": 1, "Br": 1})


def test_the_commands_say_what_is_missing(cli, folder):
    saved(folder, "a.xy", rows("{:.2f} {}"))
    summary = json.loads(cli("inspect", "a.xy", "--json").stdout)
    assert (summary["points"], summary["angle_range"], summary["wavelength"]) == (200, [10, 13.98], None)
    assert "--wavelength" in cli("index", "a.xy", status=2).stderr
    assert "--formula" in cli("solve", "a.xy", "--wavelength", 1.5, status=2).stderr
    assert "no sharp lines" in cli("index", "a.xy", "--wavelength", 1.5, status=2).stderr
    assert "powder pattern" in cli("grow", "a.xy", status=2).stderr
    assert "powder pattern" in cli("index", "caffeine.ins", status=2).stderr


@pytest.mark.parametrize(
    ("name", "points", "last", "first_count", "wavelength"),
    [
        ("panalytical.xrdml", 5027, 69.99937, 1305, 1.540598),
        ("bruker_v3.raw", 2374, 40.00029, 187, 1.5406),
        ("bruker.UXD", 2374, 40, 187, 1.5406),
        ("bruker_v4.raw", 4059, 120.00464, 7264, 1.5406),
        ("bruker.brml", 9788, 105.0014, 9, 1.5406),
        ("rigaku.ras", 3501, 60, 13, 1.540593),
        ("rigaku.rasx", 2726, 119, 170.5535, 1.540593),
        ("stoe_long.raw", 2704, 45.545, 1800, 1.540598),
        ("stoe_short.raw", 5404, 91.045, 4213, 1.20793),
        ("gsas.fxye", 9751, 20, 65.2477, 0.413263),
        ("gsas_std.XRA", 5753, 130.04, 609, None),
        ("dash.xye", 7001, 30, 458, 1.54056),
        ("pdcif.cif", 3296, 166.25, 5540, 2.0785),
        ("plain.csv", 3050, 110.06562, 232, None),
    ],
)
def test_files_from_instruments(measured, name, points, last, first_count, wavelength):
    pattern = kh_phase.read(measured / "powder" / "formats" / name)
    found = len(pattern), pattern.two_theta[-1], pattern.intensity[0], pattern.wavelength
    assert found == pytest.approx((points, last, first_count, wavelength), abs=1e-4)
