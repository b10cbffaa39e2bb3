from dataclasses import fields
from functools import partial

import numpy as np
import onnxruntime
import pytest
import yaml

from bbtrain.detectors.detector import build_detector
from bbtrain.detectors.model import Model, save_model
from bbtrain.exporting.bundle import export_bundle
from bbtrain.filters import interface
from bbtrain.filters.baselines import FixedSize
from bbtrain.filters.registry import build_estimator
from bbtrain.geometry import lift
from bbtrain.runtime import script
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking import engine
from bbtrain.runtime.tracking.bundle import load_bundle
from bbtrain.runtime.tracking.priors import SizePrior
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from bbtrain.settings.verbs import all_keys
from support.markers import FISHEYE, DotFinder, camera_at, dot_detector, photograph
from support.true_world import CLASSES

FIXED_SIZE = partial(build_estimator, "fixed_size")


@pytest.fixture(autouse=True)
def short_flights(monkeypatch):
    monkeypatch.setattr("bbtrain.exporting.agreement.FRAMES", 12)


@pytest.mark.parametrize(
    ("finder", "refiner", "estimator"), [("pyramid", {}, "bearing_box"), ("yolo", None, "bearing_angle")]
)
def test_real_networks_export_with_their_noise_and_provenance(cli, tmp_path, finder, refiner, estimator):
    settings = {"finder": {"name": finder}, "refiner": refiner, "image_size": 128}
    learned = {
        key: 1.5 * np.array(value) for key, value in build_estimator(estimator, "multicopter").noise().items()
    }
    noise = {estimator: {"multicopter": {key: value.tolist() for key, value in learned.items()}}}
    detector = build_detector(settings, CLASSES[:1], [SizePrior(0.4)], pretrained=False)
    save_model(Model(detector, noise, {"seed": 7}), tmp_path / "model.pt")

    done = cli(
        "export", model=tmp_path / "model.pt", estimator=estimator, min_score=0.62, out=tmp_path / "bundle"
    )

    assert done.code == 0, done.err
    manifest = yaml.safe_load((tmp_path / "bundle/manifest.yaml").read_text())
    assert (manifest["version"], manifest["run"]["seed"], manifest["classes"][0]["length"]) == (3, 7, 0.4)
    for key, value in learned.items():
        assert manifest["estimator"]["noise"]["multicopter"][key] == pytest.approx(value)
    loaded = load_bundle(tmp_path / "bundle")
    assert ("refiner" in loaded.graphs) == (refiner is not None) and loaded.min_score == 0.62


def test_a_bundle_of_two_motions_and_no_refiner_tracks_and_a_changed_one_is_refused(tmp_path, monkeypatch):
    detector = dot_detector(refiner=False)
    export_bundle(Model(detector), partial(build_estimator, "bearing_only"), tmp_path)
    tracker = Tracker(load_bundle(tmp_path), FISHEYE)
    counts = [len(tracker.update(photograph(time), time, camera_at(time))) for time in (0, 0.05, 0.1, 0.15)]
    assert counts == [0, 0, 1, 1]

    (tmp_path / "lift.onnx").write_bytes((tmp_path / "lift.onnx").read_bytes()[:999])
    with pytest.raises(InputError, match=r"lift\.onnx does not load"):
        load_bundle(tmp_path)
    manifest = tmp_path / "manifest.yaml"
    manifest.write_text(manifest.read_text().replace("version: 3", "version: 4", 1))
    with pytest.raises(InputError, match="newer"):
        load_bundle(tmp_path)


@pytest.fixture(scope="module")
def plain_bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain") / "bundle"
    export_bundle(Model(dot_detector(classes=CLASSES[:1])), FIXED_SIZE, folder)
    return folder


def with_gpu_build(monkeypatch, loads):
    """ONNX Runtime as if it had CUDA and TensorRT. Returns the first provider that each session asked for."""
    asked, built = [], ["TensorrtExecutionProvider", "CUDAExecutionProvider", "CPUExecutionProvider"]

    class Session(onnxruntime.InferenceSession):
        def __init__(self, *arguments, providers):
            super().__init__(*arguments, providers=built[-1:])
            asked.append(providers[0])
            self.get_providers = lambda: providers if loads else built[-1:]

    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: built)
    monkeypatch.setattr(onnxruntime, "InferenceSession", Session)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: asked.append("libraries"))
    return asked


@pytest.mark.parametrize(("device", "name"), [("auto", "CUDA"), ("cuda", "CUDA"), ("tensorrt", "Tensorrt")])
def test_the_networks_take_the_gpu_and_the_filters_stay_on_the_cpu(plain_bundle, monkeypatch, device, name):
    asked, provider = with_gpu_build(monkeypatch, loads=True), f"{name}ExecutionProvider"
    assert load_bundle(plain_bundle, device).provider == provider
    assert asked == ["libraries", *[provider] * 3, *["CPUExecutionProvider"] * 4]


def test_a_gpu_that_was_asked_for_and_does_not_load_is_an_error(plain_bundle, monkeypatch, caplog):
    with pytest.raises(InputError, match="needs DmlExecutionProvider"):
        load_bundle(plain_bundle, "directml")
    with_gpu_build(monkeypatch, loads=False)
    with pytest.raises(InputError, match="CUDAExecutionProvider did not load"):
        load_bundle(plain_bundle, "cuda")
    assert load_bundle(plain_bundle).provider == "CPUExecutionProvider" and "did not load" in caplog.text


def test_crops_that_threads_share_out_come_back_in_order(plain_bundle):
    crops = np.random.default_rng(0).integers(256, size=(5, 64, 64, 3), dtype=np.uint8), np.zeros(5, np.int64)
    one, three = (load_bundle(plain_bundle, threads=count).graphs["refiner"](*crops) for count in (1, 3))
    for ours, theirs in zip(one, three, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


class BranchingFilter(FixedSize):
    def step(self, state, measurement):
        return super().step(state, measurement) if measurement.seen.all() else state


class BranchingFinder(DotFinder):
    def forward(self, image):
        score, class_index, corners, *rest = super().forward(image)
        return 0 * score + 1, class_index, corners + int(image.shape[1]), *rest


@pytest.mark.parametrize(("part", "estimator"), [("filter", BranchingFilter), ("finder", FIXED_SIZE)])
def test_a_bundle_that_disagrees_with_torch_is_not_written(tmp_path, part, estimator):
    detector = dot_detector(refiner=False, classes=CLASSES[:1])
    detector.finder = BranchingFinder() if part == "finder" else detector.finder
    with pytest.raises(InputError, match=f"{part} differs from torch"):
        export_bundle(Model(detector), estimator, tmp_path / "bundle")
    assert not list(tmp_path.iterdir())


def test_the_runtime_names_things_as_torch_and_the_command_do():
    assert engine.Estimate._fields == interface.Estimate._fields
    assert engine.Lifted._fields == lift.Lifted._fields == engine.Observation._fields[:4]
    command = all_keys("track")
    assert set(script.KEYS) == set(command)
    assert all(command[key.name].default == key.default for key in fields(TrackerSettings))


@pytest.mark.parametrize(
    ("words", "advice"),
    [(["sorce=a"], "Did you mean 'source'?"), (["source=a"], "Give out="), (["a.mp4"], "not key=value")],
)
def test_the_script_explains_a_wrong_command_line(capsys, tmp_path, words, advice):
    assert script.main(words, tmp_path) == 1
    assert advice in capsys.readouterr().err
