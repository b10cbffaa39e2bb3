import numpy as np

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.h264 import write_h264
from bbtrain.reports.demo import DemoFlight, DemoStep, demo_page
from support.browser import check_page


def test_the_demo_runs_the_whole_chain(cli, tmp_path):
    tiny = {
        "looks": 2,
        "clips": 1,
        "held_out": 1,
        "seconds": 3,
        "minutes": 0.05,
        "finetune_minutes": 0.02,
    }
    outcome = cli("demo", out=tmp_path / "demo", pretrained="false", **tiny)
    assert outcome.code == 0, outcome.err
    assert Dataset.open(tmp_path / "demo/dataset").splits["test"] == ["drones_test_0000"]
    assert (tmp_path / "demo/bundle/track.py").is_file() and (tmp_path / "demo/tracked/tracks.csv").is_file()
    text = check_page(tmp_path / "demo/report.html")
    assert "drones_test_0000" in text and "fixed_size" in text and "bbtrain finetune" in text


def test_the_page_admits_a_result_that_is_no_better_than_the_guess(tmp_path):
    write_h264(tmp_path / "video.mp4", np.zeros((3, 32, 48, 3), np.uint8), 30)

    def page(error):
        depth = {"size_bank": np.full((2, 5), 4 * (1 + error)), "fixed_size": np.outer([2, 8], np.ones(5))}
        nide = {"size_bank": error, "fixed_size": 0.75}
        flight = DemoFlight("flight", 0.3, np.arange(5.0), np.full(5, 4.0), depth, depth, nide, nide)
        steps = [DemoStep("Train", "bbtrain train", 1)]
        made = demo_page([flight], ["half", "twice"], tmp_path / "video.mp4", steps, 0)
        return made.write(tmp_path / "report.html").read_text()

    assert "no better than the guess" in page(0.9)
    assert "no better than the guess" not in page(0.1)


def test_a_bad_budget_is_refused_before_any_work(cli, tmp_path):
    outcome = cli("demo", out=tmp_path / "demo", finetune_minutes=0)
    assert outcome.code == 1 and "finetune_minutes" in outcome.err and not (tmp_path / "demo").exists()
