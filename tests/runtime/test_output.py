import errno
import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bbtrain.formats import staging
from bbtrain.formats.staging import staged_folder
from bbtrain.runtime.errors import InputError, system_problem
from bbtrain.runtime.io.columns import EXACT, ColumnWriter
from bbtrain.runtime.io.output import atomic_file, claimed_folder

OLD = {"labels.csv": "old", "images/1.png": "old", "stale/2.png": "old"}
NEW = {"labels.csv": "new", "images/1.png": "new", "images/3.png": "new"}
both_kinds = pytest.mark.parametrize("opener", [staged_folder, claimed_folder])


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write(opener, out, files, **options):
    with opener(out, **options) as folder:
        fill(folder, files)


def content(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {str(path): (folder / path).read_text() for path in paths if ".bbtrain" not in str(path)}


def python(code, *arguments):
    imports = "from bbtrain.formats.staging import *; from bbtrain.runtime.io.output import *\n"
    return subprocess.run([sys.executable, "-c", imports + code, *arguments], capture_output=True, text=True)


@both_kinds
def test_an_output_replaces_the_earlier_one_and_leaves_no_scratch(opener, tmp_path):
    write(opener, tmp_path / "out", OLD)
    fill(tmp_path / "out", {"__pycache__/track.pyc": ""})
    write(opener, tmp_path / "out", NEW)
    assert {name: text for name, text in content(tmp_path / "out").items() if text} == NEW
    assert not (tmp_path / "out/stale").exists()
    assert not list(tmp_path.rglob("*.bbtrain-*"))


@both_kinds
@pytest.mark.parametrize(
    ("earlier", "theirs"),
    [({}, "labels.csv"), ({}, ".env"), (OLD, "notes.txt"), (OLD, "images/mine.png"), (OLD, "labels.csv")],
)
def test_someones_file_is_named_and_kept(opener, earlier, theirs, tmp_path):
    if earlier:
        write(opener, tmp_path / "out", earlier)
    fill(tmp_path / "out", {theirs: "my work"})
    with pytest.raises(InputError, match=theirs):
        write(opener, tmp_path / "out", NEW)
    assert content(tmp_path / "out") == {**earlier, theirs: "my work"}


@both_kinds
@pytest.mark.parametrize("out", ["file", "file/below"])
def test_a_file_is_no_folder(opener, out, tmp_path):
    fill(tmp_path, {"file": "mine"})
    with pytest.raises(InputError, match="must be a folder"):
        write(opener, tmp_path / out, NEW)


@both_kinds
def test_a_manifest_cannot_remove_files_outside_its_folder(opener, tmp_path):
    manifest = {"files": {"../mine.png": None}, "spared": [], "complete": True, "verb": None}
    fill(tmp_path, {"mine.png": "mine", "out/.bbtrain": json.dumps(manifest)})
    write(opener, tmp_path / "out", NEW)
    assert (tmp_path / "mine.png").read_text() == "mine"


def test_a_file_saved_during_the_work_is_kept(tmp_path):
    with pytest.raises(InputError, match="notes"), staged_folder(tmp_path / "out") as folder:
        fill(folder, NEW)
        fill(tmp_path / "out", {"notes": "mine"})
    assert content(tmp_path) == {"out/notes": "mine"}


def test_a_full_disk_leaves_the_earlier_output_whole(tmp_path):
    write(staged_folder, tmp_path / "out", OLD)
    with pytest.raises(OSError, match="full"), staged_folder(tmp_path / "out") as folder:
        fill(folder, NEW)
        raise OSError(errno.ENOSPC, "full")
    assert content(tmp_path / "out") == OLD
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("in_one_step", [pytest.param(True, id="swapped"), pytest.param(False, id="moved")])
def test_a_kill_at_any_file_operation_leaves_one_whole_output(in_one_step, tmp_path, monkeypatch):
    if not in_one_step:
        monkeypatch.setattr(staging, "_is_movable", lambda target: False)
    seen = []
    for last in itertools.count():
        out = tmp_path / str(last)
        write(staged_folder, out, OLD)
        if (child := os.fork()) == 0:
            try:
                sys.addaudithook(exit_at_event(last))
                write(staged_folder, out, NEW)
            finally:
                os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            break
        if not in_one_step or sys.platform != "linux":  # The next command completes the move.
            with pytest.raises(KeyboardInterrupt), staged_folder(out):
                raise KeyboardInterrupt
        seen.append(content(out))
        write(staged_folder, out, NEW)
        assert content(out) == NEW
    assert seen == [OLD] * seen.count(OLD) + [NEW] * seen.count(NEW)
    assert OLD in seen and NEW in seen


def exit_at_event(last):
    events = itertools.count()
    watched = {"open", "os.mkdir", "os.rename", "os.remove", "os.rmdir"}
    return lambda event, _: event in watched and next(events) == last and os._exit(1)


def test_out_may_be_the_working_folder_or_a_link(tmp_path, monkeypatch):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    write(staged_folder, tmp_path / "link", OLD)
    assert (tmp_path / "link").is_symlink()
    monkeypatch.chdir(tmp_path / "real")
    write(staged_folder, Path("."), NEW)
    assert content(Path(".")) == content(tmp_path / "real") == NEW


@pytest.mark.parametrize("keep", [False, True])
def test_after_a_kill_work_goes_on_and_a_file_added_since_is_never_removed(keep, tmp_path):
    steps = "(out / 'last').write_text('1'); os.kill(os.getpid(), 9)"
    code = f"with claimed_folder(Path(sys.argv[1])) as out: {steps}"
    assert python(code, tmp_path).returncode == -signal.SIGKILL
    fill(tmp_path, {"notes": "mine"})
    assert content(tmp_path)["last"] == "1"
    write(claimed_folder, tmp_path, {"last": "2"}, keep=keep)
    write(claimed_folder, tmp_path, NEW)
    assert content(tmp_path) == {**NEW, "notes": "mine"}


def test_resuming_keeps_the_earlier_files(tmp_path):
    write(claimed_folder, tmp_path, OLD)
    write(claimed_folder, tmp_path, NEW, keep=True)
    assert content(tmp_path) == OLD | NEW


def test_what_wandb_writes_after_the_run_blocks_nothing_and_is_kept(tmp_path):
    write(claimed_folder, tmp_path, OLD)
    fill(tmp_path, {"wandb/run-1/run.wandb.synced": "late"})
    write(claimed_folder, tmp_path, NEW)
    assert content(tmp_path) == NEW | {"wandb/run-1/run.wandb.synced": "late"}


@both_kinds
def test_two_commands_cannot_write_one_folder(opener, tmp_path):
    with opener(tmp_path / "out") as folder:
        fill(folder, NEW)
        second = python(f"with {opener.__name__}(Path(sys.argv[1])): pass", tmp_path / "out")
    assert "Another command is writing" in second.stderr
    assert content(tmp_path / "out") == NEW


def test_a_further_process_of_distributed_training_removes_nothing(tmp_path, monkeypatch):
    write(claimed_folder, tmp_path, OLD)
    monkeypatch.setenv("LOCAL_RANK", "1")
    write(claimed_folder, tmp_path, {})
    assert content(tmp_path) == OLD


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    with atomic_file(tmp_path / "a.png") as partial:
        assert partial.suffix == ".png"
        partial.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "a.png") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_failed_write_names_its_file(tmp_path):
    (tmp_path / "tracks.csv").symlink_to("/dev/full")
    with pytest.raises(OSError) as raised:
        ColumnWriter(tmp_path / "tracks.csv", {"t": EXACT})
    assert system_problem(raised.value).startswith(
        f"{tmp_path / 'tracks.csv'}: No space left on device. Free"
    )
