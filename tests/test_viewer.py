"""The viewer: what it would show, and its page in a real browser."""

import io
import os
import re
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from matplotlib.image import imread

import jaxrom
from jaxrom.viewer.content import Content
from tests.helpers import assert_near
from tests.test_solver_runs import DATA

MARKUP = "<img src=x onerror=\"document.title='run'\">{{6*7}}"


@pytest.fixture(scope="module")
def bump():
    return jaxrom.interpolate(jaxrom.read_snapshots(DATA / "su2/euler"))


def shown(rom, **moved):
    content = Content(rom, lambda surface: surface)
    return content.answered(content.first() | moved)


def test_a_flat_mesh_shows_the_answer_its_loads_and_its_wall(bump):
    page, mu = shown(bump, mu0=0.25, zoomed=False), np.array([0.75, 0.25]) @ bump.trained_range
    truth = bump.solve(mu)
    assert_near(
        np.sort(page["state_picture"]["meshes"][0]["values"]), np.sort(truth.state[0]), 1e-6
    )
    wall = jaxrom.surface(bump, truth)
    assert page["loads"][1] == {"name": "drag", "value": f"{wall.drag:.5f}"}
    heights = np.array(re.findall(r" ([\d.]+)h0", page["wall"]["marks"][1]["path"]), float)
    assert len(heights) == len(wall.x) and page["wall"]["marks"][1]["path"].count("M") == 1
    assert_near(np.corrcoef(np.sort(heights), np.sort(wall.pressure))[0, 1], 1, 1e-4)
    _, runs, here = (re.findall(r"M(\S+) ([\d.]+)h0", x["path"]) for x in page["runs"]["marks"])
    assert len({x for x, _ in runs}) == 3 and len({y for _, y in runs + here}) == 1


def test_a_solid_is_sliced_at_the_time_that_is_asked():
    grid = jaxrom.Grid.uniform((4, 5, 6), *[(0, 1)] * 3)
    z = np.broadcast_to(grid.centres[2], grid.shape)
    values = [[m * t + z for t in (0, 2)] for m in (0, 1)]
    runs = jaxrom.Snapshots(
        values, {"m": [0, 1]}, axes="member time x y z", times=[0, 2], grid=grid
    )
    cut, skin = shown(jaxrom.interpolate(runs), time=0.3, cut=0.75)["state_picture"]["meshes"]
    assert_near(cut["values"], 0.5 * 0.6 + 0.75, 1e-6)
    assert skin.n_cells == 2 * (20 + 24 + 30)


def test_a_missing_extra_is_named_and_a_closed_pipe_is_no_error(bump, run, tmp_path, monkeypatch):
    bump.save(path := tmp_path / "rom")
    monkeypatch.setitem(sys.modules, "trame.app", None)
    assert "pip install 'jaxrom[view]'" in run(f"view {path}", 2)["error"]
    reading, writing = os.pipe()
    os.close(reading)
    line = [sys.executable, "-m", "jaxrom", "info", str(path)]
    done = subprocess.run(line, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.fixture
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    flags = "headless=new no-sandbox use-angle=swiftshader enable-unsafe-swiftshader"
    for flag in (*flags.split(), "disable-background-networking", "window-size=1400,900"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def text_of(browser, name, wanted):
    """An element's text, once it is as wanted or after a minute."""
    script, end = f"return document.getElementById('{name}')?.textContent", time.monotonic() + 60
    while not wanted(text := browser.execute_script(script) or "") and time.monotonic() < end:
        time.sleep(0.1)
    return text


@pytest.mark.live
@pytest.mark.filterwarnings("default")
def test_a_slider_moves_the_load_in_a_browser(browser):
    runs = jaxrom.read_snapshots(DATA / "su2/euler", {MARKUP: [1.0, 2.0, 3.0]})
    runs.law = None
    viewer = jaxrom.view(rom := jaxrom.train(runs))
    try:
        port = int(re.search(r"127\.0\.0\.1:(\d+)/", viewer._repr_html_())[1])
        with pytest.raises(ConnectionRefusedError):  # It is bound to one address of loopback.
            socket.create_connection(("127.0.0.2", port))
        with pytest.raises(OSError, match="Choose another"):
            jaxrom.view(rom, port)
        browser.get(viewer.url)
        before = text_of(browser, "lift", bool)
        browser.find_element("id", "mu0").send_keys("\ue00e" * 3)  # Page Up is a tenth.
        wall = jaxrom.surface(rom, rom.solve(2.6))
        wanted, bar = f"{wall.lift:.4f}", f" ± {wall.lift_error:.4f}"
        assert text_of(browser, "lift", wanted.__eq__) == wanted != before
        assert text_of(browser, "lift_error", bar.__eq__) == bar
        assert MARKUP in browser.find_element("tag name", "aside").text
        assert browser.title == "jaxrom" and not browser.find_elements("css selector", "main img")
        picture = imread(io.BytesIO(browser.find_element("id", "state").screenshot_as_png))
        assert len(np.unique(picture.reshape(-1, picture.shape[2]), axis=0)) > 100
    finally:
        viewer.close()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))
