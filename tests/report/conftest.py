import os
import re
import shutil
from pathlib import Path

import pytest

SOFTWARE_GL = ["--enable-unsafe-swiftshader"]
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program and not os.environ.get("PLDS_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE + SOFTWARE_GL)


@pytest.fixture
def show(browser):
    """Opens a page. By the end of the test it must have logged no error and asked for nothing but local pages."""
    page, trouble = browser.new_context(offline=True).new_page(), []
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on(
        "request",
        lambda request: re.match(r"data:|blob:|file:.*/report\.html", request.url) or trouble.append(request.url),
    )

    def opened(path):
        page.goto(Path(path).absolute().as_uri())
        if page.locator("#viewer").count():
            page.wait_for_selector("#viewer[data-ready]", timeout=120_000)
        assert page.evaluate("[...document.images].every(picture => picture.naturalWidth > 0)")
        assert not re.search(r"\bnan\b|\bNone\b", page.inner_text("main"))
        return page

    yield opened
    page.close()
    assert not trouble
