import os
import resource
import signal
from dataclasses import replace
from pathlib import Path

import pytest

from mlccf_cli.formats.spectrum.overrides import Reader
from tests.support import batch
from tests.support.batch import rows_in, started, wait_until, write_night
from tests.support.files import plain_file, run
from tests.support.sky import BASE_WAVE, STAR

TABLE = Path("rv.csv")


@pytest.fixture
def night(tmp_path, monkeypatch, template_file):
    monkeypatch.chdir(tmp_path)
    Path("t.fits").write_bytes(template_file.read_bytes())
    return write_night(Path("night"), 3)


@pytest.fixture
def reads(monkeypatch):
    names, real = [], Reader.spectrum
    monkeypatch.setattr(
        Reader, "spectrum", lambda s, p, row: names.append(Path(p).name) or real(s, p, row)
    )
    return names


def resume(*more, output=TABLE, inputs="night"):
    return run("ccf", inputs, "-t", "t.fits", "-o", output, "--resume", "-j", 1, *more)


@pytest.mark.parametrize("suffix", [".csv", ".ecsv", ".fits", ".json", ".rdb"])
def test_only_what_is_new_or_changed_is_read(night, reads, suffix):
    table = night / f"rv{suffix}"  # Among the spectra, where it must not be taken for one.
    (night / "notes.txt").write_text("file,object\n")
    assert resume(output=table).exit_code == 0
    reads.clear()
    before = table.stat().st_mtime_ns
    assert (resume(output=table).output, reads, table.stat().st_mtime_ns) == ("", [], before)
    write_night(night, 1, first=7)
    (night / "0001.fits").write_bytes((night / "0000.fits").read_bytes())
    assert resume(output=table).output == ""
    assert reads == ["0001.fits", "0007.fits"]
    rows = rows_in(table)
    assert rows[1]["rv_kms"] == rows[0]["rv_kms"]
    resume(output=f"fresh{suffix}", inputs="night/*0*.fits")
    assert rows == rows_in(Path(f"fresh{suffix}"))


@pytest.mark.parametrize(
    "stand_in", [None, bytes(20_000), b"<html>404</html>"], ids=["cut", "zeros", "page"]
)
def test_a_half_copied_file_is_reported_once_and_picked_up_later(night, stand_in):
    whole = (night / "0001.fits").read_bytes()
    (night / "0001.fits").write_bytes(stand_in or whole[:20_000])
    assert "0001.fits" in resume().stderr
    size = Path(".rv.csv.resume").stat().st_size
    again = resume()
    assert (again.exit_code, again.output, Path(".rv.csv.resume").stat().st_size) == (1, "", size)
    assert [row["status"] for row in rows_in(TABLE)] == ["ok", "failed", "ok"]
    (night / "0001.fits").write_bytes(whole)
    assert (resume().exit_code, [row["status"] for row in rows_in(TABLE)]) == (0, ["ok"] * 3)


def test_a_night_that_has_not_begun_is_no_error(night):
    Path("empty").mkdir()
    result = resume(inputs="empty")
    assert (result.exit_code, result.output, TABLE.exists()) == (0, "", False)
    assert resume(inputs="mistyped").exit_code == 1


def test_rows_outlive_their_files_and_the_spelling_of_their_paths(night, reads):
    resume()
    (night / "0001.fits").unlink()
    reads.clear()
    assert resume(inputs=night.resolve()).exit_code == 0
    assert (reads, [row["file"][-6] for row in rows_in(TABLE)]) == ([], ["0", "1", "2"])


def test_a_run_without_resume_can_be_resumed_and_more_can_be_asked_for(night):
    run("ccf", night, "-t", "t.fits", "-o", TABLE)
    assert "--resume" in run("ccf", night, "-t", "t.fits", "-o", TABLE).stderr
    resume("--per-order", "orders.csv", "--save-ccf", "ccf")
    write_night(night, 1, first=3)
    assert resume("--per-order", "orders.csv", "--save-ccf", "ccf").exit_code == 0
    assert (len(rows_in(Path("orders.csv"))), len(list(Path("ccf").iterdir()))) == (4 * 5, 4)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--method", "sa"], "another --method"),
        (["--vsini", "5"], "another --vsini"),
        (["--exclude", "5000:5010"], "another --exclude"),
        (["-t", "sun"], "another --template"),
        (["--overwrite"], "one of them"),
    ],
)
def test_other_settings_are_refused(night, more, cause):
    resume()
    before = TABLE.read_bytes()
    result = resume(*more)
    assert (result.exit_code, TABLE.read_bytes()) == (2, before)
    assert cause in result.stderr


def test_other_refusals(night):
    assert "mlccf template" in run("ccf", night, "-t", "self", "-o", TABLE, "--resume").stderr
    assert "Give -o" in run("ccf", night, "-t", "t.fits", "--resume").stderr
    spectrum = (night / "0000.fits").read_bytes()
    assert "is an input" in resume(output=night / "0000.fits").stderr
    Path("thesis.txt").write_text("Chapter 1")
    assert resume(output="thesis.txt").exit_code == 2
    assert resume("--per-order", "thesis.txt").exit_code == 2
    (night / "0001_ccf.fits").write_bytes(spectrum)
    assert "is an input" in resume("--save-ccf", night).stderr
    (night / "0001_ccf.fits").unlink()
    assert (night / "0000.fits").read_bytes() == spectrum
    assert Path("thesis.txt").read_text() == "Chapter 1"
    resume()
    other = replace(STAR, sigma=5.0).spectrum()
    Path("t.fits").unlink()
    plain_file(Path("t.fits"), other.wave, other.flux, {"SPECSYS": "SOURCE"})
    assert "another --template" in resume().stderr


def test_an_object_keeps_its_template(night):
    resume("--vsini", "auto")
    # By itself, this brighter exposure would choose a broader template.
    flux = replace(STAR, sigma=8.0)(BASE_WAVE, 5.0)
    plain_file(night / "0009.fits", BASE_WAVE, flux, batch.SKY)
    resume("--vsini", "auto")
    assert len({row["vsini_kms"] for row in rows_in(TABLE)}) == 1
    resume("--vsini", "auto", output="fresh.csv")
    assert float(rows_in(Path("fresh.csv"))[0]["vsini_kms"]) > 10


def test_a_torn_journal_and_a_stale_table_are_mended(night):
    resume()
    whole, state = TABLE.read_text(), Path(".rv.csv.resume")
    state.write_bytes(state.read_bytes()[:-400])
    TABLE.write_text(whole.splitlines()[0] + "\n")
    assert (resume().exit_code, TABLE.read_text()) == (0, whole)


def test_sigkill_at_random_moments(tmp_path, template_file):
    """``make validate`` kills twenty times."""
    table, undisturbed, counts = batch.killed_and_resumed(tmp_path, template_file, ".csv", 4)
    assert table == undisturbed
    assert counts == sorted(counts)
    assert counts[0] < len(table) == 98


def test_a_second_run_exits_75_and_sigterm_keeps_the_rows(night):
    os.mkfifo("slow.fits")
    first = started("ccf", night, "slow.fits", "-t", "t.fits", "-o", TABLE, "-j", 1)
    try:
        wait_until(lambda: TABLE.exists() and len(rows_in(TABLE)) == 3)
        second = resume()
        assert (second.exit_code, "another run" in second.stderr) == (75, True)
    finally:
        first.terminate()
    assert (first.communicate()[1], first.returncode) == ("Interrupted.\n", 143)
    assert (resume().exit_code, len(rows_in(TABLE))) == (0, 3)
    assert not Path(".rv.csv.lock").exists()


def test_a_full_disk_loses_no_row(night):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    write_night(night, 9, first=3)
    process = started("ccf", night, "-t", "t.fits", "-o", TABLE, "-j", 1, preexec_fn=limit)
    printed, errors = process.communicate()
    saved = rows_in(TABLE)
    assert (process.returncode, "Free some space" in errors, "Traceback" in errors) == (
        2,
        True,
        False,
    )
    assert 0 < len(saved) < 12
    assert f"night/{len(saved):04d}.fits" in printed
    assert (resume().exit_code, rows_in(TABLE)[: len(saved)], len(rows_in(TABLE))) == (0, saved, 12)


def test_a_closed_pipe_ends_the_run_quietly(night):
    process = started("ccf", write_night(night, 12), "-t", "t.fits", "-j", 2)
    process.stdout.close()
    assert process.stderr.read() == ""
    process.wait()
