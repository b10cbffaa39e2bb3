import csv
import json
import os
import signal
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from bbtrain.formats.calibrations import write_camera_info
from bbtrain.reports.sweep_folder import JobRecord, read_metrics, read_records, write_record
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from support.browser import check_page
from support.wandb_records import read_offline_runs

POSES = "0 0 0 0 0 0 0 1\n1 1 0 0 0 0 0 1\n"


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("good, é").write_text(POSES)


def states(sweep):
    return {name: record.status for name, record in read_records(Path(sweep)).items()}


def test_a_sweep_is_every_combination(cli, tmp_path):
    (own := tmp_path / "own.yaml").write_text("name: yolo")
    cli("train", "--cfg", detector=own, data="a")  # A file that was used before is no option of the group.
    done = cli("train", "-m", "--cfg", detector="glob(*,exclude=plugin)", seed="range(0,2)", data="[a,b],c")
    jobs = [(job["detector"]["name"], job["seed"], job["data"]) for job in yaml.safe_load_all(done.out)]
    expected = [
        (name, seed, data) for name in ("pyramid", "yolo") for seed in (0, 1) for data in (["a", "b"], "c")
    ]
    assert jobs == expected


@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("seed=0,x", "a whole number"),
        ("refiner.crop_size=64,50", "multiple of 16"),
        ("refiner.backbone=resnet19,resnet18", "resnet19"),
        ("seed=range(0,1000000000)", "more than 1000 jobs"),
        ("seed=range(a)", "Cannot read"),
        ("detector=yolo,pyramd", "'pyramid'"),
        ("hydra/launcher=jobib", "'joblib'"),
        ("hydra.launcher.njobs=2", "njobs"),
    ],
)
def test_a_faulty_sweep_is_refused_before_any_job_runs(word, advice, cli):
    done = cli("train", "--multirun", word, data="a", out="sweep")
    assert done.code == 1 and advice in done.err
    assert not Path("sweep").exists()


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_failed_job_spares_the_others(launcher, cli):
    done = cli("inspect", "-m", f"hydra/launcher={launcher}", path="absent,good, é", out="a sweep, [1]")
    assert done.code == 1 and "1 of 2 jobs" in done.err
    assert states("a sweep, [1]") == {"path-absent": "failed", "path-good_é": "done"}
    assert "absent" in read_records(Path("a sweep, [1]"))["path-absent"].error
    assert list(Path("a sweep, [1]/path-good_é").glob("[!.]*"))
    assert sorted(os.listdir()) == ["a sweep, [1]", "good, é"]


def test_a_repeat_runs_only_what_is_new_or_changed(cli):
    Path("later").write_text(POSES)
    assert "Job 1 of 1" in cli("inspect", "-m", path="good, é", out="sweep").err
    done = cli("inspect", "-m", path="good, é,later", out="sweep")
    assert "Job 1 of 1: path-later" in done.err and "Next: bbtrain summarise" in done.out
    os.utime("later", (0, 0))
    assert "Job 1 of 1: path-later" in cli("inspect", "-m", path="good, é,later", out="sweep").err


def test_a_job_that_is_killed_is_marked_failed_and_the_next_one_runs(cli, monkeypatch):
    Path("sitecustomize.py").write_text(
        "import os, sys\nif 'path-fatal.yaml' in sys.orig_argv: os.kill(os.getpid(), 9)"
    )
    monkeypatch.setenv("PYTHONPATH", os.getcwd(), prepend=os.pathsep)
    assert "killed by signal 9" in cli("inspect", "-m", path="fatal,good, é", out="sweep").err
    assert states("sweep") == {"path-fatal": "failed", "path-good_é": "done"}


def test_stopping_a_sweep_stops_its_job():
    Path("sitecustomize.py").write_text(
        "import os, sys, time\nif 'path-slow.yaml' in sys.orig_argv: print(os.getpid()); time.sleep(100)"
    )
    command = [sys.executable, "-m", "bbtrain", "inspect", "-m", "path=slow,next", "out=sweep"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([os.getcwd(), *sys.path])}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as sweep:
        job = int(next(line for line in sweep.stderr if line.strip().isdigit()))
        sweep.send_signal(signal.SIGTERM)
        assert sweep.stderr.read().strip() == "Interrupted."
    assert states("sweep") == {"path-slow": "failed", "path-next": "waiting"}
    with pytest.raises(ProcessLookupError):
        os.kill(job, 0)


def test_each_job_of_an_estimate_sweep_has_a_wandb_run_in_the_sweeps_group(cli):
    camera = Camera(640, 480, 500.0, 500.0, 320.0, 240.0)
    write_camera_info(Path("camera.yaml"), camera)
    corners = camera.project(UNIT_CORNERS + np.array([1.0, 1.0, 8.0])).ravel()
    with open("boxes.csv", "w", newline="") as file:
        header = [
            "t",
            "track",
            *(f"{axis}{i}" for i in range(8) for axis in "uv"),
            "length",
            "width",
            "height",
        ]
        csv.writer(file).writerows([header, *([t, 0, *corners, 1, 1, 1] for t in (0, 0.1, 0.2))])
    cli("estimate", "-m", detections="boxes.csv,absent.csv", camera="camera.yaml", size=1, out="study")
    assert Path("study/detections-boxes.csv/tracks.csv").is_file()
    runs = read_offline_runs(Path("study"))
    assert "median_final_depth" in runs["detections-boxes.csv"]["logged"]
    depth = read_metrics(Path("study/detections-boxes.csv"))["median_final_depth"]
    assert depth == pytest.approx(np.linalg.norm([1, 1, 8]), rel=0.1)
    assert {name: (run["group"], run["exit_code"]) for name, run in runs.items()} == {
        "detections-boxes.csv": ("study", 0),
        "detections-absent.csv": ("study", 1),
    }


def test_summarise_gives_mean_and_spread_over_the_seeds_that_finished(cli):
    awkward = "=1+<b>$x$"
    results = {"yolo": [0.1, 0.2, 0.6], awkward: [0.5, None, "failed"]}
    for number, (detector, errors) in enumerate(results.items()):
        for seed, error in enumerate(errors):
            name, status = f"{number}-{seed}", "failed" if error == "failed" else "done"
            keys = {"data": "hall", "detector": detector, "seed": str(seed)}
            write_record(Path("sweep"), JobRecord(name, "train", keys, "", status))
            Path("sweep", name).mkdir()
            metrics = {"version": 1, "frames": 9, "val": {"error": 99 if error == "failed" else error}}
            Path("sweep", name, "metrics.json").write_text(json.dumps(metrics))

    done = cli("summarise", sweep="sweep", out="sweep/summary", metric="error")
    assert "1 of 6 jobs did not finish" in done.err
    with open("sweep/summary/summary.csv", newline="") as file:
        rows = {row["detector"]: row for row in csv.DictReader(file)}
    assert float(rows["yolo"]["mean"]) == pytest.approx(statistics.mean(results["yolo"]))
    assert float(rows["yolo"]["std"]) == pytest.approx(statistics.stdev(results["yolo"]))
    assert [rows[f"'{awkward}"][column] for column in ("metric", "mean", "std", "count", "jobs")] == [
        "val.error", "0.5", "", "1", "3",
    ]  # fmt: skip
    text = check_page(Path("sweep/summary/report.html"))
    assert all(part in text for part in ("0.3 ± 0.26", "0.5 (1 of 3)", awkward))
    assert "frames, val.error" in cli("summarise", sweep="sweep", out="other", metric="nide").err


def test_summarise_compares_ordinary_runs_by_the_keys_in_which_they_differ(cli):
    for name, rate, seed, error in [("a", 0.1, 0, 0.2), ("b", 0.1, 1, 0.4), ("c", 0.2, 0, 0.5)]:
        Path("runs", name).mkdir(parents=True)
        config = {"out": name, "seed": seed, "optimizer": {"rate": rate, "betas": [1, 2]}}
        Path("runs", name, "run.json").write_text(json.dumps({"config": config}))
        Path("runs", name, "metrics.json").write_text(json.dumps({"best": {"error": error}}))
    for runs in ("runs", ["runs/a", "runs/b", "runs/c"]):
        lines = [line.split() for line in cli("summarise", sweep=runs, out="summary").out.splitlines()]
        assert lines[1:3] == [["optimizer.rate=0.1", "0.3", "±", "0.14"], ["optimizer.rate=0.2", "0.5"]]


def jobs_of(cli, *words):
    return list(yaml.safe_load_all(cli(*words, "-m", "--cfg").out))


def test_each_entry_of_a_key_reaches_every_job(cli):
    jobs = jobs_of(cli, "estimate", "estimator.noise.jerk=1,5", "estimator.noise.size_floor=0.06")
    assert [job["estimator"]["noise"] for job in jobs] == [{"jerk": k, "size_floor": 0.06} for k in (1, 5)]


def test_swept_experiments_keep_their_own_settings_and_hide_packaged_ones(cli):
    Path("lab/experiment").mkdir(parents=True)
    Path("lab/experiment/wide.yaml").write_text("detector: pyramid\ndetector.width: 128")
    Path("lab/experiment/lmo.yaml").write_text("detector: pyramid")
    jobs = jobs_of(cli, "train", "--config-dir=lab", "experiment=wide,lmo,null")
    assert [(job["detector"]["width"], job["steps"]) for job in jobs] == [(128, None), (96, None), (96, None)]


def test_an_experiment_may_hold_the_sweep(cli):
    Path("search.yaml").write_text("hydra: {sweeper: {params: {batch.crops: '32,64'}}}")
    assert [job["batch"]["crops"] for job in jobs_of(cli, "train", "experiment=search.yaml")] == [32, 64]


def test_a_sweep_that_was_moved_is_still_done(cli):
    assert cli("inspect", "-m", path="good, é", out="sweep").code == 0
    os.rename("sweep", "moved")
    assert "1 of 1 jobs are already done" in cli("inspect", "-m", path="good, é", out="moved").err
