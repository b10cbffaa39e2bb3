import errno
import os
import shlex
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from bbtrain.commands import inspect
from bbtrain.commands.closing import command_line
from bbtrain.commands.config import Composer, settings_from
from bbtrain.commands.help import heading
from bbtrain.commands.overrides import split_values
from bbtrain.commands.request import options, parse_request
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.output import claimed_folder
from bbtrain.settings.keys import REQUIRED, keys_of
from bbtrain.settings.verbs import KEY_ALIASES, VERBS, all_keys

POSES = "0 0 0 0 0 0 0 1\n1 1 0 0 0 0 0 1\n"
AWKWARD_NAMES = ["a b", "a,b", "[a,b]", "a=b", "${a", r"a\${b}", "größe 无人机", "it's", "007", "1e3", "(a"]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config_of(line):
    """The settings of a command, whose required keys may be left out."""
    request = parse_request(shlex.split(line))
    config = Composer(request).config()
    for name, key in keys_of(VERBS[request.verb]).items():
        if key.default == REQUIRED and OmegaConf.is_missing(config, name):
            config[name] = key.choices[0] if key.choices else "unused"
    return asdict(settings_from(request.verb, config))


def save(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def test_help_and_a_mistyped_verb_import_nothing_slow():
    code = (
        "import sys; before = set(sys.modules); from bbtrain.commands.main import run_command\n"
        "[run_command(words) for words in ([], ['--help'], ['train', '-h'], ['trian'])]\n"
        "print({name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "{'bbtrain'}"


@pytest.mark.parametrize("verb", VERBS)
def test_help_explains_every_key_and_its_example_is_a_valid_command(verb, cli):
    composer = Composer(parse_request(shlex.split(heading(verb)[1])[1:]))
    config = composer.config()
    settings_from(verb, config)
    text, keys = cli(verb, "--help").out, keys_of(VERBS[verb])
    for name, key in keys.items():
        assert f"  {name}=" in text and key.help
        assert key.option is None or key.option == config.hydra.runtime.choices[name]
    assert set(config) - {"hydra"} == {name.partition(".")[0] for name in keys}
    assert verb in cli().out


def test_every_key_has_a_type():
    checked_by_their_verb = {"symmetry", "motion", "scene.mesh_units", "scene.mesh_up", "scene.mesh_forward"}
    untyped = {name for verb in VERBS for name, key in all_keys(verb).items() if key.annotation is Any}
    assert untyped <= checked_by_their_verb


@pytest.mark.parametrize("verb", VERBS)
def test_every_packaged_option_and_experiment_composes(verb):
    groups = [name for name, key in keys_of(VERBS[verb]).items() if key.option]
    for group in groups if verb in ("train", "estimate", "simulate") else []:
        configs = [str(config_of(f"{verb} {group}={option}")[group]) for option in options(group)]
        assert len(set(configs)) == len(configs)
    for name in options(f"experiment/{verb}"):
        assert config_of(f"{verb} experiment={name}") != config_of(verb)


@pytest.mark.parametrize("old", KEY_ALIASES)
def test_a_renamed_key_keeps_its_old_name(old):
    value = "cpu" if "accelerator" in old else 32
    save("old.yaml", yaml.safe_dump(OmegaConf.to_container(OmegaConf.from_dotlist([f"{old}={value}"]))))
    new = config_of(f"ablate {KEY_ALIASES[old]}={value}")
    assert config_of(f"ladder {old}={value}") == config_of("ladder experiment=old.yaml") == new
    assert new != config_of("ablate")


def test_hydras_own_flags_work(cli):
    job = yaml.safe_load(cli("train", "--cfg", "job", "--resolve", data="a", seed=5, out="run_${seed}").out)
    assert job["out"] == job["logger"]["wandb"]["save_dir"] == "run_5"
    assert "launcher" in yaml.safe_load(cli("train", "--cfg", "hydra").out)["hydra"]
    assert "detector/pyramid" in cli("train", "--info", "defaults").out


def test_an_experiment_may_be_written_as_hydras_are():
    save("lab/logger/mine.yaml", "own: {_target_: my.Logger, save_dir: '${out}'}")
    save(
        "lab/experiment/hall.yaml",
        "# @package _global_\ndefaults:\n  - override /trainer: cpu\n  - override /logger: mine\n"
        "out: runs/${seed}\ntrainer: {gradient_clip_val: 0.5}\ncallbacks: {own: {_target_: my.Callback}}\n",
    )
    config = config_of("train --config-dir lab experiment=hall seed=3")
    assert config["logger"] == {"own": {"_target_": "my.Logger", "save_dir": "runs/3"}}
    assert (config["trainer"]["accelerator"], config["trainer"]["gradient_clip_val"]) == ("cpu", 0.5)
    assert {"own", "schedule"} < set(config["callbacks"])


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("trian", "'train'"),
        ("summarize", "'summarise'"),
        ("data=x", "no verb"),
        ("train minuts=3", "'minutes'"),
        ("train devices=2", "'trainer.devices'"),
        ("train detector=YOLO", "'yolo'"),
        ("train detector=yolo,pyramid", "--multirun"),
        ("train detector=mine.yaml", "no such file"),
        ("train detector.name=yolo", "detector="),
        ("train wandb=online", "wandb.mode="),
        ("train --minutes 3", "minutes="),
        ("train --multrun", "'--multirun'"),
        ("train data=my data", "quotes"),
        ("train data=", "no value"),
        ("train out=x", "needs data="),
        ("train data=[]", "one path"),
        ("train detector=null", "not null"),
        ("train trainer.precision=banana", "no choice"),
        ("train data=a out=b optimizer=adamw optimizer.lr=0.1", "learning_rate="),
        ("train data=a out=b trainer.max_epochs=3", "no epochs"),
        ("train data=a out=b callbacks=early_stopping", "BestModel"),
        ("inspect -m path=a,b out=${path}", "one out="),
        ("train data=a out=${nowhere}", "nowhere"),
        ("train data=a out=b refiner.crop_size=50", "multiple of 16"),
        ("train data=a out=b detector=yolo detector.width=3", "detector.width"),
        ("train data=a out=b trainer.max_stepz=3", "max_stepz"),
        ("train data=a out=b +callbacks.mine._target_=absent.Class", "absent"),
        ("train seed=0,1", "--multirun"),
        ("train seed=1.5", "whole number"),
        ("train seed=null", "needs a value"),
        ("train seed=1e12", "up to"),
        ("train minutes=ten", "a number"),
        ("train minutes=nan", "a number"),
        ("train minutes=1e999", "a number"),
        ("train minutes=-1", "at least"),
        ("train learning_rate=-1", "negative"),
        ("train pretrained=maybe", "true or false"),
        ("train hydra/launcher=joblib", "--multirun"),
        ("train --config-dir nowhere", "not a folder"),
        ("estimate motion=multicoptr", "'multicopter'"),
        ("estimate size=0,5", "point"),
        ("estimate size={Car}", "name:value"),
        ("estimate size={Car:big}", "a number"),
        ("estimate size=" + "[" * 50 + "]" * 50, "nested"),
    ],
)
def test_a_mistake_gets_one_line_of_advice_and_writes_nothing(line, advice, cli):
    done = cli(*line.split())
    assert (done.code, done.out, done.err.count("\n")) == (1, "", 1)
    assert advice in done.err
    assert not os.listdir()


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ("train data=[a,b]", "data", ["a", "b"]),
        ("train 'data=[my data, \"a,b\", 01]'", "data", ["my data", "a,b", "01"]),
        ("train data=~/a", "data", os.path.expanduser("~/a")),
        ("train \"out='a b'\"", "out", "a b"),
        ("train --seed=2 --steps=None --pretrained=False", "seed", 2),
        ("train seed=5 out=runs/${seed}", "out", "runs/5"),
        ("train steps=7", "trainer.max_steps", 7),
        ("train trainer.gradient_clip_val=1", "trainer.gradient_clip_val", 1),
        ("train logger=null", "logger", {}),
        ("train steps=1e3", "steps", 1000),
        ("train pretrained=No", "pretrained", False),
        ("estimate 'size={Car:4, Große Drohne: .5}'", "size", {"Car": 4, "Große Drohne": 0.5}),
        ("estimate size.Car=4 size.Van=5", "size", {"Car": 4, "Van": 5}),
        ("estimate clock_offset=-0.2", "clock_offset", -0.2),
        ("estimate up=-z", "up", "-z"),
        ("estimate body=1", "body", "1"),
        ("estimate poses=null", "poses", None),
        ("estimate estimator.noise.a=1 +estimator.noise.b=[1,2]", "estimator.noise", {"a": 1, "b": [1, 2]}),
        ("import test=[0001,2011_09_26,3]", "test", ["0001", "2011_09_26", "3"]),
    ],
)
def test_values_arrive_as_meant(line, key, expected):
    value = config_of(line)
    for part in key.split("."):
        value = value[part]
    assert value == expected


@settings(max_examples=25)
@given(st.lists(st.sampled_from(["${", "\\", "$", *"{}[],=:' é#"]), max_size=8))
def test_any_path_survives_the_next_command_and_the_config(pieces):
    path = "a" + "".join(pieces)
    assert config_of(command_line("inspect", {"path": path}).partition(" ")[2])["path"] == path


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_awkward_paths_work_and_nothing_is_written_outside_out(name, cli):
    save(f"{name}/{name}", POSES)
    assert cli("inspect", path=f"{name}/{name}", out=f"{name}/out{name}").code == 0
    assert os.listdir() == [name]
    assert set(os.listdir(name)) == {name, f"out{name}"}


def test_commas_in_the_names_of_existing_files_separate_nothing():
    save("a,1/x", "")
    assert config_of("train data=[a,1,b]")["data"] == ["a,1", "b"]
    assert split_values("b,a,1/x,[c,d],{e:1,f:2}") == ["b", "a,1/x", "[c,d]", "{e:1,f:2}"]


@pytest.mark.parametrize(
    "experiment",
    [
        "detector: yolo\ndetector.architecture: yolo11s-pose\n",
        "detector: {name: yolo, architecture: yolo11s-pose}\n",
        "defaults: [override /detector: yolo, _self_]\ndetector: {architecture: yolo11s-pose}\n",
        "detector: small\n",
        "detector: lab/detector/small.yaml\n",
    ],
)
@pytest.mark.parametrize("choice", ["+experiment=hall", "experiment=lab/experiment/hall.yaml"])
def test_the_users_files_lie_between_the_defaults_and_the_command_line(experiment, choice):
    save("lab/experiment/hall.yaml", experiment + "seed: 1\nminutes: 2\naugment: {roll: 0}\n")
    save("lab/detector/small.yaml", "defaults: [yolo]\narchitecture: yolo11s-pose\n")
    typed = "detector=yolo detector.architecture=yolo11s-pose minutes=2 augment.roll=0"
    assert config_of(f"train --config-dir lab {choice} seed=5") == config_of(f"train {typed} seed=5")


def test_a_users_scene_may_have_its_own_name():
    save("hall.yaml", "name: hall\ntrain: 2\n")
    assert config_of("simulate scene=hall.yaml") == config_of("simulate scene.name=hall scene.train=2")


def test_settings_of_an_option_that_the_command_line_replaces_are_dropped():
    save("hall.yaml", "detector: {name: yolo, architecture: yolo11s-pose}\n")
    assert config_of("train experiment=hall.yaml detector=pyramid") == config_of("train detector=pyramid")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sise: 1", "'size'"),
        ("size: [1", "mine.yaml"),
        ("size: 2020-01-01", "a number"),
        ("classes: 1", "no key"),
        ("estimator: {name: custom, class_path: [a]}", "class_path"),
        ("estimator: {noise: {a: {? [1] : 2}}}", "mine.yaml"),
        ("estimator: {noise: {~: !!set {a}}}", "mine.yaml"),
        ("defaults: 3", "list"),
    ],
)
def test_a_fault_in_the_users_file_names_it(text, cause):
    save("mine.yaml", text)
    with pytest.raises(InputError, match=r"mine\.yaml") as raised:
        config_of("estimate experiment=mine.yaml")
    assert cause in str(raised.value)


def test_out_may_hold_neither_an_input_nor_another_verbs_output(cli):
    save("log.txt", POSES)
    assert cli("inspect", path="log.txt", out="out").code == 0
    written = sorted(Path("out").glob("[!.]*"))
    assert "holds the input" in cli("inspect", path=written[0], out="out").err
    assert "output of bbtrain inspect" in cli("label", recording="log.txt", out="out").err
    assert sorted(Path("out").glob("[!.]*")) == written


def test_an_interrupted_output_is_not_replaced_by_another_verb(cli, monkeypatch):
    def interrupted(config):
        with claimed_folder(Path(config.out)):
            raise KeyboardInterrupt

    monkeypatch.setattr(inspect, "run", interrupted)
    cli("inspect", path="a", out="out")
    assert "output of bbtrain inspect" in cli("label", recording="a", out="out").err


def wrapped(cause):
    error = RuntimeError("a library's own words")
    error.__context__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (OSError(errno.ENOSPC, "No space left", "a.csv"), 1, "error: a.csv: No space left. Free some space"),
        (wrapped(OSError(errno.ENOSPC, "No space left")), 1, "error: No space left. Free some space"),
        (PermissionError(errno.EACCES, "Permission denied", "a"), 1, "error: a: Permission denied."),
        (
            InputError("Caught.\nOriginal Traceback:\n  File\nInputError: a.png is bad.\n"),
            1,
            "error: a.png is",
        ),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_what_is_no_bug_ends_in_one_line(error, code, line, cli, monkeypatch):
    def fail(config):
        raise error

    monkeypatch.setattr(inspect, "run", fail)
    done = cli("inspect", path="a")
    assert done.code == code
    assert done.err.strip().startswith(line) and "\n" not in done.err.strip()
