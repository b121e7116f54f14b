"""The live page, in headless Chromium."""

import contextlib
import functools
import os
import re
import signal
import socket
import threading

import pytest
import zmq
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys

import night
from rig import address, at, endpoint, next_message, run, shower, tool, until
from wavetag.metrics.reading import read_metrics
from wavetag.monitor.view import View
from wavetag.net.http import fetch

NAME = "<img src=x onerror=alert(1)>"
LISTED = f"[[veto.sources]]\nname = '{NAME}'\nnorth_m = 9000\nwest_m = -4000\nup_m = 1300"
SITE = "\n[site]\nlatitude_deg = 41\nlongitude_deg = 94"


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    quiet = ("background-networking", "component-update", "sync", "gpu", "quic", "dev-shm-usage")
    for flag in ("headless", "no-first-run", *(f"disable-{name}" for name in quiet)):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield driver


def texts_in(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText ?? '')"
    return [" ".join(text.split()) for text in browser.execute_script(script, selector)]


def open_page(bench, browser, output, metrics):
    page = address()
    monitor = bench.start("monitor", "--input", output, "--metrics", metrics, "--listen", page)
    until(lambda: fetch(f"http://{page}/"))
    browser.get(f"http://{page}/")
    return monitor, page


def on_a_phone(browser):
    size = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


def overflow_px(browser, selector):
    script = "const e = document.querySelector(arguments[0]); return e.scrollWidth - e.clientWidth"
    return browser.execute_script(script, selector)


def test_the_page_shows_the_run_and_goes_stale(bench, browser):
    service = bench.service("--instance", NAME, config=LISTED + SITE)
    monitor, page = open_page(bench, browser, service.output, service.address)

    texts = functools.partial(texts_in, browser)
    until(lambda: texts("#status") == ["Live"], "the live state")
    packets = [shower(i, azimuth_deg=18 * i, count=200, t0_ns=at(10 * i), seq=i) for i in range(20)]
    for packet in packets:
        packet["time_ns"][3] += 40
    service.tag_all([*packets, shower(count=4, seq=23), b""])
    until(lambda: texts("#tiles b")[1:4] == ["20", "1", "3"], "accepted, unreadable and lost")
    until(lambda: "antennas 1 20" in texts("#flow tr"), "the cut flow")
    assert [len(texts(f"#sky {shape}")) for shape in ("polygon.accept", "circle.reject")] == [20, 1]
    until(lambda: [row.split()[0] for row in texts("#antennas .suspect")] == ["3"], "the offset")
    assert texts("#share") == ["95%"]
    assert "s" in texts("#latency td")[1]
    assert (NAME in texts("#identity")[0], texts("img")) == (True, [])
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map(e => e.name)"
    )
    assert all(url.startswith(f"http://{page}/") for url in loaded)
    assert browser.get_log("browser") == []

    until(lambda: len(texts("#map circle.reject")) == 246, "the array on the map")
    assert texts("#sources td")[:3] == [f"1 {NAME}", "9.00 km", "-4.00 km"]
    assert len(texts("#map circle.fixed")) == 1
    assert texts("#showers td")[:5] == ["19", "200", "plane", "70.00°", "342.00°"]

    until(lambda: len(texts("#candidates tr")) == 15, "the candidates")
    event, day, _, zone, score = texts("#candidates tr")[0].split()[:5]
    assert (day, zone, len(texts("#sky .star"))) == ("2027-01-15", "UTC", 15)

    # By keyboard: the focus stays on a candidate while later ones reorder the list.
    on_a_phone(browser)
    until(
        lambda: (
            ActionChains(browser).send_keys(Keys.TAB).perform()
            or browser.switch_to.active_element.text == event
        )
    )
    button, before = browser.switch_to.active_element, texts("#candidates tr")
    later = [
        shower(100 + i, 80, 50 * i, 150, t0_ns=at(1000 + 20 * i), seq=24 + i) for i in range(4)
    ]
    service.tag_all(later)
    until(lambda: texts("#candidates tr") != before, "a new list")
    assert browser.switch_to.active_element == button
    ActionChains(browser).send_keys(Keys.ENTER).perform()
    close = browser.find_element("css selector", "dialog button").rect
    assert 0 < close["x"] < close["x"] + close["width"] < 360
    assert (overflow_px(browser, "html"), overflow_px(browser, "dialog")) == (0, 0)
    assert re.fullmatch(r"RA [\d.]+°, dec -?[\d.]+° \(ICRS\)", texts("#coordinates")[0])
    assert len(texts("#own-sky .star")) == 1
    assert texts("dialog[open] h2")[0].startswith(f"Event {event}: accepted, at 2027-01-15 08:")
    assert f"Its score is {score} in hindsight" in texts("#sentences")[0]
    assert texts("#verdicts tr")[0] == "antennas passed 200 ≥ 5"
    ActionChains(browser).send_keys(Keys.ESCAPE).perform()
    assert browser.switch_to.active_element == button
    assert (
        browser.execute_script(
            "return document.querySelector('header').getBoundingClientRect().top"
        )
        == 0
    )

    service.process.send_signal(signal.SIGSTOP)
    until(
        lambda: (
            texts("body.stale #status")[:1]
            and "trigger loop is stuck: no heartbeat" in texts("#status")[0]
        ),
        "staleness",
    )
    service.process.send_signal(signal.SIGCONT)
    until(lambda: "Losing input" in texts("#status")[0], "recovery")
    service.tag_all([shower(antenna=list(range(900, 912)))] * 5)
    until(lambda: "not in the layout" in "".join(texts("body.warning #status")), "blindness")
    service.tag_all([b""] * 4 + [shower()] * 6)
    until(lambda: "% of the packets are unreadable" in texts("#status")[0], "the share")
    until(
        lambda: len(texts("#rates .line")) == 3 and len(texts("#delays .line")) == 2, "the history"
    )
    until(lambda: "103" in texts("#candidates button"), "the last candidates")
    listed = texts("#candidates button")
    monitor.terminate()
    until(lambda: "does not answer" in texts("#status")[0], "the monitor's end")
    assert monitor.wait() == 0
    service.process.kill()
    open_page(bench, browser, service.output, service.address)
    until(lambda: "the service is down" in texts("#status")[0], "the new monitor")
    assert len(set(texts("#candidates button")) & set(listed)) >= 14


def test_the_page_outlives_a_reply_that_is_cut_short(bench, browser):
    service, cuts = bench.service(), [0.9, 0.3, 0.01]
    listener = bench.enter_context(socket.create_server(("127.0.0.1", 0)))

    def answer():
        with contextlib.suppress(OSError, AttributeError):
            while True:
                with listener.accept()[0] as caller:
                    caller.recv(4096)
                    body = service.get("metrics").encode()
                    head = f"HTTP/1.0 200 OK\r\nContent-Length: {len(body)}\r\n\r\n".encode()
                    caller.sendall(head + body[: round(len(body) * (cuts.pop() if cuts else 1))])

    threading.Thread(target=answer, daemon=True).start()
    open_page(bench, browser, service.output, f"127.0.0.1:{listener.getsockname()[1]}")

    def is_live():
        service.tag_all([shower()])  # or the page would soon warn of the silence
        return texts_in(browser, "#status") == ["Live"]

    until(is_live, "the metrics")
    assert cuts == []


def test_a_night_shows_each_fault_at_its_time_and_nothing_else(bench, browser, rng):
    table = night.events(rng, night.poisson_s(rng, 15, 600), 0.1, 100)
    table = night.slipped(night.without(table, [127], 60, 999), 135, 150, 250, 2000)
    table = night.without(night.jittered(rng, table, 300, 360), night.LAYOUT.ids, 400, 420)
    places = "--layout", night.layout_file(bench.folder)
    service, archive = bench.service(*places), bench.folder / "tags.rec"
    recorder = bench.start("record", archive, "--tags", "--input", service.output)
    open_page(bench, browser, service.output, service.address)

    def tell(start_s, stop_s):
        service.wait_for("readers_connected", 3)
        for _ in range(2):
            until(lambda: next_message(service.consumer, b"heartbeat")["input_connected"])
        service.tag_all(night.packets(table[night.during(table, start_s, stop_s)]))
        for _ in range(2):
            next_message(service.consumer, b"heartbeat")

    tell(0, 480)
    service.process.kill()
    service.process.wait()
    service.consumer.close()
    service = bench.service(*places, output=service.output)
    tell(490, 600)
    recorder.terminate()
    assert recorder.wait() == 0
    report = bench.folder / "night.html"
    said = run("candidates", archive, "--report", report).stderr
    assert float(re.search(r"(\d+) s of live time", said)[1]) == pytest.approx(570, abs=1)
    expected = [
        (60, 540, "antenna 127 down it is missing from the events around it"),
        (150, 100, "antenna 135 suspect its hits keep being left out, and are 2 µs late"),
        (300, 60, "blind most events fit no front; check the clocks and the layout"),
        (400, 20, "outage no event came"),
        (480, 10, "outage the service restarted"),
    ]

    def logged():
        pattern = r"08:(\d\d):([\d.]+) UTC (?:over )?([\d.]+) (s|min) (.*)"
        return sorted(
            (60 * int(m[1]) + float(m[2]), float(m[3]) * (1 if m[4] == "s" else 60), m[5])
            for row in texts_in(browser, "#log tr")
            if (m := re.search(pattern, re.sub(r"(2.0\d|1.9\d) µs", "2 µs", row)))
        )

    assert logged() == [pytest.approx(entry, abs=4) for entry in expected]
    assert "Antennas down: 127" in texts_in(browser, "#status")[0]
    browser.get(report.as_uri())
    assert logged() == [pytest.approx(entry, abs=4) for entry in expected]
    uptimes = [float(text.strip("%")) for text in texts_in(browser, "#uptime td")[:12]]
    assert uptimes == pytest.approx([127, 10.5, 0, 0, 135, 100, 0, 17.5, 100, 100, 0, 0], abs=0.9)
    on_a_phone(browser)
    assert overflow_px(browser, "html") == 0
    browser.find_elements("css selector", "td a")[7].click()
    assert texts_in(browser, ":target p")[0].startswith("Its ")


def test_the_page_follows_a_bridge_and_says_when_it_is_dead(bench, browser):
    own, listen = endpoint(), endpoint()
    (units := bench.folder / "units.csv").write_text(f"id,unit,listen\n1,{own},{listen}\n")
    service, gauges, page = bench.service(), address(), address()
    links = ("--input", service.output, "--metrics")
    bridge = bench.start("bridge", "--units", units, "--output", endpoint(), *links, gauges)
    bench.start("monitor", *links, service.address, "--listen", page, "--bridge", gauges)
    until(lambda: fetch(f"http://{page}/"))
    browser.get(f"http://{page}/")
    until(lambda: browser.find_element("id", "bridge").text == "listens", "the bridge's tile")
    unit, centre = bench.socket(zmq.ROUTER), bench.socket(zmq.DEALER, identity=b"CSDAQ")
    unit.bind(own)
    centre.connect(listen)
    peer = unit.recv_multipart()[0]  # the bridge's greeting
    for _ in range(3):
        unit.send_multipart([peer, b"\0", b"no known format"])
    until(lambda: "unknown format" in browser.find_element("id", "status").text, "the trouble")
    bridge.kill()
    until(lambda: "no data is being taken" in browser.find_element("id", "status").text, "its end")


def test_a_page_that_was_open_before_the_service_shows_rates_and_names_a_late_clock(bench):
    view, service = View(), bench.service()
    readings = read_metrics(service.address)
    warming = {name: series for name, series in readings.items() if not name.startswith("antenna")}
    view.add_readings(warming | {"ready": {"": 0.0}}, 0.0)
    view.add_readings(readings, 1.0)
    packets = [shower(i, azimuth_deg=18 * i, t0_ns=at(10 * i)) for i in range(20)]
    for packet in packets:
        packet["time_ns"][3] += 1e9
    service.tag_all(packets)
    beat = until(lambda: (b := next_message(service.consumer, b"heartbeat"))["spells"] and b)
    view.add_message(b"heartbeat", beat, 3.0)
    view.add_readings(read_metrics(service.address), 3.0)
    good, late = view.snapshot(3.0)["metrics"]["antennas"][2:4]
    assert (good["state"], good["rate_hz"], late["clock"]) == ("ok", 10.0, "1 s late")
