"""The dashboard in headless Chromium, against the real service."""

import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import kinewave
from tests.support.commands import KINEWAVE, succeed
from tests.support.service import DEADLINE_S, NO_STALL, RawRig, running_service, wait_until

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=1000 * DEADLINE_S)

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
HOSTILE = "<img src=x onerror=alert(1)>"
TOKEN = "t" * 24


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def dashboard(browser, service, expected=None):
    """Yield the page, and check that it kept to its origin and logged no error but those that match `expected`."""
    errors, urls = [], []
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        context.on("console", lambda message: message.type == "error" and errors.append(message.text))
        context.on("weberror", lambda error: errors.append(str(error.error)))
        context.on("request", lambda request: urls.append(request.url))
        page = context.new_page()
        page.on("websocket", lambda socket: urls.append(socket.url.replace("ws", "http", 1)))
        page.goto(service.http)
        yield page
    assert [error for error in errors if not (expected and re.search(expected, error))] == []
    assert [url for url in urls if not url.removeprefix("blob:").startswith((service.http, "data:"))] == []


def subject(service):
    return ["rig", "--ingest", service.ingest, "--channels", "24"]


@contextmanager
def live_subject(service):
    with subprocess.Popen([*KINEWAVE, *subject(service)], stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def downloaded(page, listing):
    with page.expect_download() as download:
        button(page.locator(listing), "Download").first.click()
    return Path(download.value.path()).read_bytes()


def test_a_session_from_the_browser_alone(browser, tmp_path):
    with running_service(tmp_path, "--stall-ms", 1000) as service, dashboard(browser, service) as page:
        state, banner = page.locator("#state"), page.locator("#banner")
        expect(banner).to_contain_text("Waiting for a rig")
        expect(page.locator("#hint")).to_contain_text("connect a rig")
        page.get_by_label("Recording label").fill("block 1")
        button(page, "Start recording").click()
        expect(page.locator("#elapsed")).to_contain_text("Recording for")
        succeed(*subject(service), "--speed", "max", "--seconds", 70)
        expect(banner).to_contain_text("The rig is gone")
        expect(state).to_have_text("No model")

        expect(page.locator("#hint")).to_contain_text("press Train")
        page.get_by_label("Activate when done").uncheck()
        button(page, "Train").click()
        button(page, "Activate").click(timeout=300_000)
        expect(button(page, "Active")).to_be_visible()
        with page.expect_popup() as popup:
            button(page, "Report").click()
        expect(popup.value.locator("h1")).to_be_visible()
        popup.value.close()
        assert downloaded(page, "#recordings")

        with live_subject(service):
            expect(state).to_have_text("Decoding")
            expect(banner).to_be_hidden()
            expect(page.locator("#estimate")).to_have_text(re.compile(r"vx .*[1-9].*\d$"))
            expect(page.locator("#cursor-source")).to_contain_text("cursor and target")
            picture = "canvas => canvas.toDataURL()"
            before = page.locator("#traces").evaluate(picture)
            wait_until(lambda: page.locator("#traces").evaluate(picture) != before)

            electrodes = page.get_by_role("switch")
            expect(electrodes).to_have_count(24)
            electrodes.nth(3).click()
            expect(electrodes.nth(3)).not_to_be_checked()
            page.keyboard.press("ArrowRight")
            page.keyboard.press("Space")
            expect(page.locator("#electrode-summary")).to_have_text("22 of 24 on")

            page.keyboard.press("Escape")
            expect(page.locator("#estimate")).to_have_text("vx 0.00, vy 0.00 (stopped)")
            button(page, "Start").click()
            expect(state).to_have_text("Decoding")

            page.set_viewport_size({"width": 380, "height": 500})
            button(page, "Apply").scroll_into_view_if_needed()
            assert page.evaluate("scrollY > 500 && document.documentElement.scrollWidth <= innerWidth")
            expect(button(page, "Stop")).to_be_in_viewport(ratio=1)
            button(page, "Stop").click()
            expect(state).to_have_text("Stopped")
            assert service.control.status()["state"] == "stopped"
        expect(banner).to_contain_text("The rig is gone")

        page.set_viewport_size({"width": 1440, "height": 900})
        first = service.control.status()["model"]
        page.get_by_label("Method").select_option("quick")
        page.get_by_label("Activate when done").check()
        button(page, "Train").click()
        expect(page.locator("#job-state")).to_contain_text("and activated", timeout=300_000)
        button(page, "Roll back").click()
        expect(page.locator("#model")).to_have_text(first[:8])
        button(page.locator("#models li[aria-current=false]"), "Run in shadow").click()
        expect(page.locator("#shadow")).to_contain_text("agreement")


def test_token_hostile_text_settings_and_a_lost_service(browser, tmp_path, files):
    with (
        running_service(tmp_path, "--token", TOKEN, token=TOKEN) as service,
        dashboard(browser, service, expected="401|422|ERR_|WebSocket") as page,
    ):
        for attempt, outcome in (("wrong", "#token-refused"), (TOKEN, "#banner")):
            page.get_by_label("This service needs its token").fill(attempt)
            button(page, "Unlock").click()
            expect(page.locator(outcome)).to_be_visible()
        page.reload()
        expect(page.locator("#state")).to_have_text("No model")
        page.locator("#model-file").set_input_files(files / "counts.kwm")
        assert downloaded(page, "#models") == (files / "counts.kwm").read_bytes()

        page.get_by_label("Recording label").fill(HOSTILE)
        button(page, "Start recording").click()
        expect(page.locator("#recordings b")).to_have_text(HOSTILE)
        with RawRig(service.ingest) as rig:
            rig.hello(name=HOSTILE)
            expect(page.locator("#rig")).to_have_text(HOSTILE)
        expect(page.locator("img")).to_have_count(0)

        page.get_by_label("Gain").fill("-1")
        service.control.settings(stall_ms=250)
        expect(page.get_by_label("Stall time")).to_have_value("250")
        expect(page.get_by_label("Gain")).to_have_value("-1")
        button(page, "Apply").click()
        expect(page.locator("#failure")).to_contain_text("greater than or equal to 0")
        page.get_by_label("Gain").fill("1.5")
        button(page, "Apply").click()
        expect(button(page, "Apply")).to_be_disabled()
        assert service.control.settings()["gain"] == 1.5

        service.process.terminate()
        service.process.wait(DEADLINE_S)
        expect(page.locator("#banner")).to_contain_text("The service is unreachable")
        expect(page.locator("main")).not_to_have_css("opacity", "1")
        with running_service(tmp_path, "--http", service.http.removeprefix("http://")):
            expect(page.locator("#banner")).to_contain_text("Waiting for a rig")


def test_position_a_cancelled_job_a_restart_and_the_api_page(browser, tmp_path, position_model, spikes):
    kinewave.save_model(position_model, tmp_path / "position.kwm")
    with (
        running_service(tmp_path, tmp_path / "position.kwm", *NO_STALL) as service,
        dashboard(browser, service) as page,
    ):
        button(page, "Start recording").click()
        expect(page.locator("#elapsed")).to_contain_text("Recording for")
        with RawRig(service.ingest) as rig:
            rig.hello(**spikes.greeting)
            rig.play(spikes.messages())
            expect(page.locator("#cursor-source")).to_contain_text("Decoded position")
            expect(page.locator("#traces-title")).to_have_text("Position")

        parent = psutil.Process(service.process.pid)
        before = set(parent.children())
        service.control.start_job()
        (set(parent.children()) - before).pop().suspend()  # So that it is still running when the click comes.
        button(page, "Cancel").click()
        expect(page.locator("#job-state")).to_have_text("Training was cancelled")

        engine = psutil.Process(service.control.status()["engine"]["pid"])
        engine.kill()
        newer = wait_until(lambda: {service.control.status()["engine"]["pid"]} - {engine.pid})
        (engine := psutil.Process(newer.pop())).suspend()
        try:
            expect(page.locator("#banner")).to_contain_text("The engine is restarting")
        finally:
            engine.resume()
        expect(page.locator("#banner")).to_contain_text("The rig is gone")

        page.goto(f"{service.http}/docs")
        expect(page.get_by_text("/v1/decoding/stop")).to_be_visible()
