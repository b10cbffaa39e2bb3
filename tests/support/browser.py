"""Open a report in a real browser, as someone without a network would."""

import os
import shutil
from pathlib import Path

import pytest

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_BROKEN_MEDIA = """async () => {
    const videos = [...document.querySelectorAll("video")];
    await Promise.all(videos.filter(video => !video.readyState && !video.error).map(
        video => new Promise(settle => { video.onloadedmetadata = video.onerror = settle; })));
    return [...document.images].filter(image => !image.naturalWidth).length
        + videos.filter(video => !video.videoWidth).length;
}"""
_SCRIPTS = """() => [...document.querySelectorAll("*")].filter(node =>
    node.tagName == "SCRIPT" || node.getAttributeNames().some(name => name.startsWith("on"))).length"""


def check_page(path: Path, screenshot: Path | None = None) -> str:
    """Assert that the page needs no other file, shows all its pictures and has no script. Return its text."""
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    chromium = next(filter(None, map(shutil.which, names)), None)
    if chromium is None:
        pytest.skip("needs Chromium on PATH, or named by CHROMIUM")
    from playwright.sync_api import sync_playwright

    address = Path(path).resolve().as_uri()
    requests, errors = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_QUIET)
        page = browser.new_context(offline=True, viewport={"width": 1280, "height": 900}).new_page()
        page.on("request", lambda request: requests.append(request.url))
        # What the page's own security policy blocks shows only here.
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(address)
        scripts, broken = page.evaluate(_SCRIPTS), page.evaluate(_BROKEN_MEDIA)
        text = page.inner_text("body")
        if screenshot:
            page.screenshot(path=screenshot, full_page=True)
        browser.close()
    fetched = [url for url in requests[1:] if not url.startswith("data:")]
    assert not fetched, f"the page fetches {fetched}"
    assert not scripts, f"the page has {scripts} scripts"
    assert not broken, f"the page has {broken} broken pictures or videos"
    assert not errors, f"the browser reports {errors}"
    return text
