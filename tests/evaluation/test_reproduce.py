import json

from bbtrain.evaluation.paper.cases import paper_cases
from support.browser import check_page


def test_before_a_still_camera_only_the_box_finds_the_depth(cli, tmp_path, monkeypatch):
    (case,) = (case for case in paper_cases() if case.title.startswith("Case 4"))
    monkeypatch.setattr("bbtrain.commands.reproduce.paper_cases", lambda: [case])
    assert cli("reproduce", draws=2, out=tmp_path).code == 0
    nide = json.loads((tmp_path / "metrics.json").read_text())["nide"][case.title]
    assert max(nide["bearing_box_paper"], nide["size_bank"]) < 0.12 < 0.6 < nide["bearing_only"]
    assert case.paper_says in check_page(tmp_path / "report.html")
