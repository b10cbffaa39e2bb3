import cv2
import numpy as np
import pytest

from bbtrain.reports.page import Page, format_cell, percent
from bbtrain.reports.plots import new_figure, plot_band
from support.browser import check_page

AWKWARD = '</title>"><script>alert(1)</script><img src=x onerror=alert(1)> {{ 7*7 }} $\\frac$ 无人机'


def test_a_page_opens_offline_and_shows_any_text_as_text(tmp_path):
    image = np.zeros((48, 64, 3), np.uint8)
    video = cv2.VideoWriter(str(tmp_path / "clip.webm"), cv2.VideoWriter.fourcc(*"VP80"), 10, (64, 48))
    video.write(image)
    video.release()
    figure, axes = new_figure()
    axes.semilogy([1, 1000], label=AWKWARD[-14:])
    axes.legend()
    page = Page(AWKWARD).heading(AWKWARD).text(AWKWARD).warning(AWKWARD).code(AWKWARD)
    page.table([AWKWARD], [[AWKWARD]]).figure(figure, AWKWARD).images([(image, AWKWARD)])
    page.video(tmp_path / "clip.webm", AWKWARD)
    assert check_page(page.write(tmp_path / "alone" / "report.html")).count(AWKWARD) == 10


def test_the_browser_check_notices_a_page_that_needs_another_file(tmp_path):
    (tmp_path / "page.html").write_text('<img src="beside.png">')
    with pytest.raises(AssertionError, match="fetches"):
        check_page(tmp_path / "page.html")


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (0.123456, "0.1235"),
        (np.float32(2.5), "2.5"),
        (123456.7, "123457"),
        (100_001, "100001"),
        (np.nan, "–"),
    ],
)
def test_numbers_are_shown_short(value, shown):
    assert format_cell(value) == shown


def test_relative_errors_are_shown_in_per_cent():
    assert [percent(value) for value in (0.138, 0, None, np.nan)] == ["13.8%", "0.0%", "–", "–"]


def test_a_band_is_two_standard_deviations_each_way():
    _, axes = new_figure()
    plot_band(axes, np.arange(2), np.full(2, 10.0), np.full(2, 0.01))
    np.testing.assert_allclose(axes.dataLim.intervaly, [9.8, 10.2], atol=0.01)
