"""Spectra and target tables as people and spreadsheets save them."""

import numpy as np
import pytest

from mlccf_cli import MlccfError, read
from mlccf_cli.formats.tables.targets import name_key, parse_coords, read_targets
from mlccf_cli.records.pointing import Target
from tests.support.sky import BASE_WAVE, base_flux

WAVE, FLUX = np.round(BASE_WAVE[0, :300], 2), np.round(base_flux()[0, :300], 5)


def rows(form="{w} {f}", unit=1.0):
    pairs = enumerate(zip(WAVE, FLUX, strict=True))
    return "".join(form.format(w=f"{w / unit:.7f}", f=f, i=i) + "\n" for i, (w, f) in pairs)


FORMS = {
    "bare": rows(),
    "csv": "wavelength,flux\n" + rows("{w},{f}"),
    "swapped and upper case": "FLUX;WAVE\n" + rows("{f};{w}"),
    "decimal commas": "Wellenlänge (Å);Flux\n" + rows("{w};{f}").replace(".", ","),
    "decimal commas and blanks": rows().replace(".", ","),
    "quoted decimal commas": rows('"{w}","{f}"').replace(".", ","),
    "titles, comments, blank rows": "Spectrum 12 of 2020\n\n# 1 2\n" + rows("{w}\t{f}  # ok\n"),
    "empty spreadsheet cells": "my star,,,\nwave,flux,,\n" + rows("{w},{f},,") + ",,,\n",
    "an index column": ",wave,flux\n" + rows("{i},{w},{f}"),
    "a bare index column": rows("{i} {w} {f}"),
    "nm by its title": "# lambda [nm]  flux\n" + rows(unit=10),
    "micron by its values": rows(unit=1e4),
    "Fortran": rows("{w}D+00 {f}D+00"),
    "sorted by flux": "".join(sorted(rows().splitlines(True), key=lambda x: x.split()[1])),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", FORMS)
def test_the_same_spectrum(tmp_path, name, encoding):
    ending = "\n" if encoding == "utf-8" else "\r\n"
    (path := tmp_path / "a.txt").write_bytes(FORMS[name].replace("\n", ending).encode(encoding))
    spectrum = read(path)
    np.testing.assert_allclose(spectrum.wave, WAVE, rtol=1e-12)
    np.testing.assert_array_equal(spectrum.flux, FLUX)


def test_cards_orders_errors_and_gaps(tmp_path):
    head = "# OBJECT = HD 1\n# SPECSYS: BARYCENT\nwave_vac flux err\n"
    (path := tmp_path / "a.txt").write_text(head + rows("{w} {f} 0.01") * 2 + "5015 nan 0.01\n")
    spectrum = read(path)
    assert (spectrum.object, spectrum.frame, spectrum.medium) == ("HD 1", "barycentric", "vacuum")
    assert [len(order) for order in spectrum.error] == [300, 301]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("{w},{f}").replace(".", ","), "decimal mark"),
        (
            "wave flux\n" + "".join(f"{w:.0f} {f}\n" for w, f in zip(WAVE, FLUX, strict=True)),
            "rounded",
        ),
        (rows("{w} {w}1 0.5"), "line mask"),
        ("dear diary\n" * 99, "not 48 lines"),
        ("\x01\x02\x03" * 99, "neither FITS nor text"),
    ],
    ids=range(5),
)
def test_what_is_ambiguous_or_no_spectrum_says_so(tmp_path, text, cause):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.raises(MlccfError, match=cause):
        read(path)


BARNARD = Target(269.45208, 4.69336, -802.0, 10362.0, 1000 / 1.828)


@pytest.mark.parametrize(
    "text",
    [
        "object,ra,dec,pmra,pmdec,distance\nGJ 699,269.45208,4.69336,-802,10362,1.828\n",
        "My stars\r\n\r\nName;RA;DEC;PMRA;PMDEC;Dist (pc)\r\n"
        "gj699;269,45208;4,69336;-802;10362;1,828\r\n;;\r\n",
        "# name ra dec pmra[arcsec/yr] pmdec[arcsec/yr] plx\n"
        '"GJ 699" 17:57:48.4992 +04:41:36.096 -.802 10.362 547.046',
    ],
    ids=["csv", "spreadsheet", "blanks"],
)
def test_target_tables(tmp_path, text):
    (path := tmp_path / "t.csv").write_bytes(text.encode("utf-16"))
    assert vars(read_targets(path)[name_key("GJ_699")].target) == pytest.approx(
        vars(BARNARD), rel=1e-7
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("object,ra\nx,1\n", "no line names"),
        ("object,ra,dec\nx,10,95\n", "line 2.*no position"),
        ("object,ra,dec\nx,10,5,20,5\n", "more cells"),
        ("object,ra,dec\nx,10,5\nX,11,5\n", "another position"),
        ("object;ra;dec;pmdec\nx;10;5;10,362\n", "thousands"),
    ],
)
def test_faulty_target_tables(tmp_path, text, cause):
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(MlccfError, match=cause):
        read_targets(path)


def test_names_that_differ_by_a_sign_stay_apart():
    assert name_key("BD-10 3166") != name_key("BD+10 3166")
    assert name_key("WASP-12") == name_key("wasp 12") and name_key("HD-41248") == name_key(
        "HD41248"
    )


@pytest.mark.parametrize(
    "text", ["05:30:00 -00:30:00", "82.5, -0.5", "05 30 00 -00 30 00", "5h30m00s -0d30m00s"]
)
def test_coordinates(text):
    assert parse_coords(text) == Target(82.5, -0.5)
