"""Measured spectra, as spectrometers and spreadsheets write them."""

import pytest

import torchcav as tc
from torchcav.formats.spectrum_files import read_transmittance

JCAMP = "##TITLE=cell\n##JCAMP-DX=4.24\n##XUNITS=1/CM\n##YUNITS=TRANSMITTANCE $$ a comment\n"


def jcamp(data, points=8, form="XYDATA=(X++(Y..Y))"):
    labels = f"##FIRSTX=100\n##LASTX=107\n##NPOINTS={points}\n##XFACTOR=1\n##YFACTOR=0.001\n"
    return f"{JCAMP}{labels}##{form}\n{data}\n##END=\n"


@pytest.fixture
def read(tmp_path):
    def call(text, units=None, encoding="utf-8"):
        (path := tmp_path / "measured.txt").write_bytes(text.encode(encoding))
        return [x.tolist() for x in read_transmittance(path, units)]

    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "wavenumber (cm-1),transmittance\n2000,0.1\n2500,0.01\n",
        "Created as New Dataset,Sample 1\r\ncm-1,%T\r\n2500.00,1.0\r\n2000.00,10.0\r\n",
        "sep=;\nWellenzahl [1/cm];Transmission [%]\n2.000,0;10,0\n2.500,0;1,0\n;\n",
        'Wavenumber,Absorbance\n"2000,0","1,0"\n"2500,0","2,0"\n',
        'Wavenumber,Abs\n"2,000.0",1\n"2,500.0",2\n',
        "Wavelength\tT\nµm\t%\n5\t10\n4\t1\n",
        "# Wavelength (nm)   Transmittance (%)\n 5.0E+03  1.0E+01\n 4.0E+03  1\n",
        "TITLE,a\nXUNITS,1/CM\nYUNITS,%T\nNPOINTS,2\nXYDATA\n2000,10\n2500,1\n\nDate,today\n",
        "cm-1,T,remark\n2000,0.1,dry air\n2500,0.01,\n",
        ",frequency_cm,transmission\n0,2000,0.1\n1,2500,0.01\n",
    ],
)
def test_every_dialect_gives_the_same_spectrum(read, text, encoding):
    frequency, values = read(text, encoding=encoding)
    assert frequency == pytest.approx([2000, 2500]) and values == pytest.approx([0.1, 0.01])


def test_units_may_be_given_for_a_file_without_a_header(read):
    assert read("5 1\n4 2\n", "um,absorbance")[1] == pytest.approx([0.1, 0.01])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2000,0.1\n2500,0.2\n", "there is no header"),
        ("wavelength,T\n4,0.1\n5,0.2\n", "nothing gives the unit"),
        ("wavelength (cm-1),T\n4,0.1\n5,0.2\n", "contradicts itself"),
        ("cm-1,intensity\n2000,0.1\n2500,0.2\n", "no column says"),
        ("cm-1,T 0 deg,T 10 deg\n2000,0.1,0.2\n2500,0.2,0.3\n", "several columns"),
        ("cm-1;%T\n2,000;10\n2,500;1\n", "may separate thousands"),
        ("cm-1;T\n2000;0,1\n2500;0.2\n", "another decimal mark"),
        ("cm-1,T\n2000,5,0,1\n2500,5,0,2\n", "both as decimal marks"),
        ("cm-1,T\n2000,0.1\n2200,nan\n2500,0.2\n", "line 3: expected 2 numbers"),
        ("cm-1,T\n2000,0.1\n2500,0.2\n2000,0.3\n2500,0.4\n", "several spectra"),
        ("cm-1,T\n2000,900\n2500,800\n", "no transmittance"),
        ("cm-1,T\n" + "".join(f"{n},0.1\n" for n in range(1, 50)) + "50,9", "peaks in percent"),
        ("cm-1,T\n#DIV/0!,0.1\n2200,0.3\n2500,0.2\n", "line 2: expected 2 numbers"),
        ("", "no rows"),
        (jcamp("100 10 20 30"), "cut short"),
        (jcamp("100A0J0T\n102C1%Tj5\n106"), "check value 31"),
        (jcamp("100 1 2 3 4\n101 5 6 7 8"), "104 is due"),
        (jcamp("100 1 2 ? 4 5 6 7 8"), "expected a number"),
        (jcamp("100 1 2 3 4 5 6 7 8") * 2, "a second spectrum"),
        (jcamp("100 1 2 3 4 5 6 7 8").replace("TRANSMITTANCE", "ARBITRARY UNITS"), "no column"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_cause(read, text, cause):
    with pytest.raises(tc.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        jcamp("100 10 20 30 30\n104 3.0E+01, 15 -5 55"),
        jcamp("100+10+20+30+30\n104+30+15-5+55"),
        jcamp("100A0B0C0C0C0A5eE5"),
        jcamp("100A0B0C0UA5eE5"),
        jcamp("100A0J0J0%%j5k0O0\n107E5"),
        jcamp("100A0J0T\n102C0%Tj5k0\n106eO0\n107E5"),
        jcamp("100,10;101,20;102,30;103,30\n104,30 105,15 106,-5 107,55", form="XYPOINTS=(XY..XY)"),
    ],
)
def test_every_form_of_jcamp_gives_the_same_spectrum(read, text):
    frequency, values = read(text)
    assert frequency == list(range(100, 108))
    assert values == pytest.approx([0.01, 0.02, 0.03, 0.03, 0.03, 0.015, -0.005, 0.055])
