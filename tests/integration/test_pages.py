"""The dashboard and the report, in a real browser."""

import http.client
import json
import re
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

import treeloop
from tests.support.margin_loops import STEP, VESSEL, VESSEL_PI, lossy
from tests.support.processes import wait_for

expect.set_options(timeout=30_000)  # the monitor is the first to wait on a busy machine
HOSTILE = '<img src=x onerror="window.hacked=1"></script><b>&amp;'


@pytest.fixture
def page(chromium):
    """Fails the test on any error in the console, or any request that leaves this machine."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        errors, requests = [], []
        page.on(
            "console", lambda line: line.type in ("error", "warning") and errors.append(line.text)
        )
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(urlsplit(request.url)))
        yield page
        assert page.evaluate("window.hacked") is None
        browser.close()
    # A page goes on asking after its run has ended, in case another begins. A 400 is the refusal
    # of a change that a test asks for.
    assert [
        error for error in errors if not re.search(r"ERR_CONNECTION_|status of 400", error)
    ] == []
    assert {request.hostname for request in requests} <= {"127.0.0.1", None}


@pytest.fixture
def dashboard(start):
    settings = [
        "--set",
        f"name={json.dumps(HOSTILE)}",
        "--set=clock.speed=3",
        "--set=plant.stick_angle=1",
        "--set=plant.A=[[1.2, 1, 0], [0, 0, 1], [0, 0, 0]]",  # slow enough for a busy host
    ]
    run = start(
        "treeloop", "run", "three-state-best", "--steps=0", "--port=0", "--out=run", *settings
    )
    return run.printed(r"http://[\d.:]+/")


def fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 800})
    return wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 375, 5)


@pytest.mark.slow
def test_the_dashboard_shows_the_loop_respond(dashboard, page):
    def newest(plot, series=1):
        return [
            value
            for value in page.evaluate(f"plots.{plot}?.data[{series}] ?? []")
            if value is not None
        ]

    def mean_lag_over(steps):
        first = newest("lag", 0)[-1] + 15
        wait_for(lambda: newest("lag", 0)[-1] > first + steps)
        return sum(newest("lag")[-steps:]) / steps

    page.goto(dashboard)
    expect(page.locator("#name")).to_have_text(HOSTILE)
    wait_for(lambda: newest("lag", 0))
    expect(page.locator("#nodes li.running")).to_have_count(4)
    picture = page.evaluate("plots.states[0].ctx.canvas.toDataURL()")
    calm = mean_lag_over(60)
    assert page.evaluate("plots.states[0].ctx.canvas.toDataURL()") != picture

    page.locator("#p").fill("0.5")
    assert mean_lag_over(100) > calm + 0.2
    page.locator("#p").fill("0.2")
    assert newest("memory", 2), "the ACKs are marked"
    page.get_by_role("button", name="Cut ACKs").click()
    wait_for(lambda: newest("memory")[-1] > 60)
    page.get_by_role("button", name="Restore ACKs").click()
    wait_for(lambda: newest("memory")[-1] < 20)
    page.get_by_role("button", name="Outage", exact=True).click()
    wait_for(lambda: max(newest("lag")[-20:]) >= 4)

    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#nodes")).to_contain_text("observer: paused")
    page.get_by_role("button", name="Resume").click()
    before = newest("lag", 0)[-1]
    page.get_by_role("button", name="Restart").click()
    wait_for(lambda: 0 < max(newest("lag", 0), default=0) < before)
    assert len(treeloop.load("run").changes) == 5
    assert fits_a_phone(page)


@pytest.mark.slow
def test_the_dashboard_refuses_other_origins_hosts_and_bad_orders(dashboard):
    address = urlsplit(dashboard).netloc

    def status(
        body='{"action": "outage", "value": 1}', method="POST", path="/api/change", **headers
    ):
        connection = http.client.HTTPConnection(address, timeout=20)
        connection.request(method, path, body, {"Content-Type": "application/json", **headers})
        try:
            return connection.getresponse().status
        finally:
            connection.close()

    wait_for(lambda: status(Origin=f"http://{address}") == 202)
    assert status(Origin="http://elsewhere.example") == status(Origin="null") == 403
    assert status(Origin="http://127.0.0.1:1") == 403
    assert (
        status(Host="elsewhere.example")
        == status(None, "GET", "/api/state", Host="elsewhere.example")
        == 403
    )
    assert status(**{"Content-Type": "text/plain"}) == 415
    assert (
        status('{"action": "p", "value": 2}')
        == status('{"action": "format"}')
        == status("[")
        == 400
    )


@pytest.mark.slow
def test_reports_stand_alone_and_show_names_as_text(page):
    a = treeloop.simulate("cart-stick", {"name": HOSTILE}, steps=3000, out="a")
    treeloop.simulate("cart-stick", {"channel.p": 0.9}, out="b")
    treeloop.simulate("three-state", runs=10, steps=20, out="c")
    page.goto(Path("a/report.html").resolve().as_uri())
    expect(page.locator("#name")).to_have_text(HOSTILE)
    expect(page.locator(".verdict")).to_contain_text("No divergence in 3,000 steps. Penalty")
    expect(page.locator("code")).to_have_text("treeloop simulate a/scenario.toml")
    expect(page.locator("canvas")).to_have_count(9)
    assert page.evaluate("Math.max(...RUNS[0].paths.x[0])") == pytest.approx(
        a.x[:, 0].max(), rel=1e-4
    )
    assert fits_a_phone(page)

    page.goto(Path("c/report.html").resolve().as_uri())
    expect(page.locator("canvas")).to_have_count(6)
    page.goto(treeloop.write_report([Path("a"), Path("b")]).resolve().as_uri())
    expect(page.locator("table")).to_contain_text(HOSTILE)
    expect(page.locator("td.bad")).to_contain_text("Diverged at step")
    assert fits_a_phone(page)


@pytest.mark.slow
def test_the_demo_is_pushed_moved_and_dropped_and_keeps_its_verdict(start, page):
    names = f"plant.names={json.dumps(['<b>cart</b>', 'speed', 'stick angle', 'rate'])}"
    run = start(
        "treeloop",
        "run",
        "demo",
        "--steps=0",
        "--port=0",
        "--out=run",
        "--set=clock.speed=0.5",  # the browser shares the cores, and late commands drop the stick
        "--set",
        names,
    )
    page.goto(run.printed(r"http://[\d.:]+/"))
    expect(page.locator("#penalty")).to_have_text(re.compile(r"\d"), timeout=60_000)
    expect(page.get_by_role("heading", name="<b>cart</b> (m)")).to_be_visible()
    expect(page.locator("#outage-steps")).to_have_value("10")

    page.locator("#push").click()
    expect(page.locator("#events")).to_contain_text("push: stick angle 0.1 rad")
    page.locator("#setpoint-values").fill("0, 0, 0.2, 0")
    page.locator("#setpoint").click()
    expect(page.locator("#notice")).to_contain_text("equilibrium")
    page.locator("#setpoint-values").fill("0.5 0 0 0")
    page.locator("#setpoint").click()
    wait_for(lambda: page.evaluate("plots.states[0].data[5].at(-1)") == 0.5)
    page.locator("#p").fill("0.2")
    page.locator("#command_loss").fill("0.05")
    expect(page.locator("#scheme")).to_contain_text("20% of bits erased. Commands: 5% of")
    page.locator(".u-over").nth(3).hover(position={"x": 3, "y": 20})
    expect(page.locator(".tip:visible")).to_contain_text("true: ")

    page.locator("#outage-link").select_option("command_outage")
    page.locator("#outage-steps").select_option("50")
    page.locator("#push").click()
    page.locator("#outage").click()
    assert run.wait(60) == 3
    expect(page.locator("#nodes li.done")).to_have_count(4)
    page.wait_for_timeout(1500)  # until it has asked in vain
    expect(page.locator("#notice.bad")).to_contain_text("|stick angle| passed 1.57")
    expect(page.locator("#saved")).to_contain_text("run/report.html")
    expect(page.locator("#controls :enabled:is(button, input, select)")).to_have_count(0)
    assert page.evaluate("state.fallen")

    page.goto(Path("run/report.html").resolve().as_uri())
    expect(page.locator(".events")).to_contain_text("set point: <b>cart</b> 0.5 m")
    expect(page.locator(".events")).to_contain_text("command outage for 50 steps")


@pytest.mark.slow
def test_the_rival_falls_and_starts_again_and_a_verdict_stays_until_it_is_dismissed(start, page):
    run = start("treeloop", "run", "demo", "--steps=0", "--forever", "--port=0", "--out=run")
    address = run.printed(r"http://[\d.:]+/")
    page.goto(address)
    standing = page.locator("#rival-standing")
    expect(page.locator("#rival-scheme")).to_contain_text("n = 16, k = 7", timeout=90_000)
    page.get_by_label("Rival", exact=True).select_option("uncoded")
    expect(page.locator("#rival-scheme")).to_contain_text("n = 16, k = 15", timeout=90_000)
    page.get_by_label("Rival", exact=True).select_option("block")
    expect(page.locator("#rival-scheme")).to_contain_text("n = 16, k = 7", timeout=90_000)
    expect(standing).to_contain_text("Penalty")
    assert page.request.get(f"{address}api/state?rival=tree").status == 400

    # The block code cannot tell that this push is beyond its span, and the tree code zooms out.
    page.locator("#push-state").select_option("0")
    page.locator("#push-size").fill("0.6")
    page.locator("#push").click()
    page.locator("#push-state").select_option("2")
    page.locator("#push-size").fill("0.15")
    page.locator("#push").click()
    expect(page.locator("#events")).to_contain_text(re.compile(r"step [\d,]+ \([\d.]+ s\): push"))
    expect(standing).to_contain_text("Lost once")
    expect(standing).to_contain_text("Lost once. Up again since step")

    lost_run = page.evaluate("state.run")
    page.locator("#p").fill("0.9")
    expect(page.locator("#notice.bad")).to_contain_text("Diverged at step")
    wait_for(
        lambda: page.evaluate("state.run") != lost_run and page.evaluate("state.steps.step")[20:]
    )
    page.reload()
    verdict = page.locator("#last-loss")
    expect(verdict).to_be_visible()
    expect(verdict).to_contain_text("|stick angle| passed 1.57")
    expect(verdict).to_contain_text("run/report.html")
    expect(verdict).to_contain_text("At a rate of 90% the link carries 1.6 bits")
    expect(verdict).not_to_contain_text("host")
    assert fits_a_phone(page)
    page.get_by_role("button", name="Dismiss").click()
    page.wait_for_timeout(500)
    expect(verdict).to_be_hidden()


@pytest.mark.slow
def test_the_dashboard_loads_a_pid_loop_and_shows_how_often_it_sends(start, page):
    settings = ["--set=code.threshold=0.002", "--set=clock.speed=2"]
    run = start("treeloop", "run", "pid", "--steps=0", "--port=0", "--out=run", *settings)
    page.goto(run.printed(r"http://[\d.:]+/"))
    expect(page.locator("body")).to_contain_text("plain measurement, floats of 4 bytes")
    expect(page.locator("#sent")).to_have_text(re.compile(r"^\d\d%$"), timeout=30_000)
    page.locator("#load-values").fill("1.5")
    page.get_by_role("button", name="Load").click()
    wait_for(lambda: [change.load for change in treeloop.load("run").changes] == [(1.5,)])
    assert fits_a_phone(page)


@pytest.mark.slow
def test_both_pages_lead_with_the_penalties_and_fold_the_other_costs_away(start, page):
    moved = {"changes": [{"step": 5, "setpoint": [40, 0]}], "channel.delay": 5}
    moved |= {"plant.A": [[1, 0.05], [0, 1]], "clock.speed": 5}
    treeloop.save(treeloop.load("template", moved), "moved.toml")
    treeloop.simulate("moved.toml", steps=200, out="simulated")
    live = start("treeloop", "run", "moved.toml", "--steps=0", "--port=0", "--out=live")
    report = Path("simulated/report.html").resolve().as_uri()
    for address, cost in (
        (report, "Weighted cost"),
        (live.printed(r"http://[\d.:]+/"), "Cost so far"),
    ):
        page.goto(address)
        figures = page.locator(".figures dt")
        for name in ("Penalty", "Floor", "Regulation"):
            expect(figures.filter(has_text=name).first).to_be_visible()
        expect(figures.filter(has_text=cost)).to_be_hidden()
        page.get_by_text("Other costs").click()
        expect(figures.filter(has_text=cost)).to_be_visible()


OF_A_CODE = re.compile(r"\b(bits?|lag|encoder|memory|ACKs?|k|n =|LQG|quantizer|parity)\b", re.I)


def vessel():
    require = {"signal": "pressure", "range": [-1, 1.7]}
    plant = VESSEL | {"input_names": [HOSTILE[:40]]}
    tables = {"plant": plant, "controller": VESSEL_PI, "changes": STEP, "require": require}
    return treeloop.build(**tables, channel=lossy(0.2, burst=6), steps=1000)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 30])
def test_a_loop_of_floats_is_reported_in_its_own_terms(cli, page, runs):
    treeloop.save(vessel(), "mine.toml")
    _, out, error = cli("simulate", "mine.toml", f"--runs={runs}", "--details", "--out=run")
    page.goto(Path("run/report.html").resolve().as_uri())
    page.locator("summary").click()
    assert OF_A_CODE.findall(out + error + page.locator("body").inner_text()) == []
    expect(page.locator(".card").first.locator(".requirement")).to_contain_text("pressure")
    expect(page.locator(".card").nth(1).locator(".title")).to_contain_text(
        re.compile(r"\(bar\).*required")
    )
    expect(page.locator(".terms")).to_contain_text("Overshoot")
    assert fits_a_phone(page)


@pytest.mark.slow
def test_a_studys_plot_has_the_worst_peak_and_a_narrow_axis_has_numbers(page):
    study = treeloop.simulate(vessel(), runs=30, out="run")
    page.goto(Path("run/report.html").resolve().as_uri())
    plot = page.evaluate("RUNS[0].overTime.plots[0]")
    peak = study.summary["signals"]["pressure"]["peak"]
    assert max(plot["worst"]) == pytest.approx(peak["worst"], rel=1e-4)
    assert max(plot["perfect"]) < max(plot["median"]) < max(plot["high"]) < max(plot["worst"])
    assert (
        len(page.evaluate("LOG_AXIS.splits(null, null, Math.log10(1.387), Math.log10(1.402))")) > 2
    )


@pytest.mark.slow
def test_the_dashboard_of_floats_leads_with_the_signals(start, page):
    treeloop.save(vessel(), "mine.toml")
    run = start("treeloop", "run", "mine.toml", "--steps=0", "--port=0", "--out=run")
    page.goto(run.printed(r"http://[\d.:]+/"))
    expect(page.locator("#step")).to_have_text(re.compile(r"[3-9]\d\d"))
    assert OF_A_CODE.findall(page.locator("body").inner_text()) == []
    expect(page.locator(".card:has(.plot) h2").first).to_have_text("pressure (bar)")
    assert page.evaluate("plots.states[0].scales.y.max") > 1.7
