"""The page in Chromium."""

import re
import time
from itertools import count
from urllib.parse import urlencode

import pytest

from tests.rigs.pages import COUNT_BEEPS, sign_in, tile, until
from tests.rigs.stand import AWKWARD, DESK, TOKENS, WALL, Stand, alert, cleared, hrv, ibi, second, vitals

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.system

HAS_GREEN_WAVEFORM = """() => {
  const canvas = document.getElementById("waveform");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((value, at) => at % 4 == 1 && value > data[at - 1] + 100).length > 1000;
}"""


@pytest.fixture(scope="module")
def ward(embedded):
    with Stand(embedded, mute_s=3) as stand:
        stand.beds |= {"3A-1": {}, "3A-2": {"state": "empty", "heart_rate_bpm": None}, "4B-1": {}, AWKWARD: {}}
        yield stand.start()


@pytest.fixture(scope="module")
def crowded(embedded):
    with Stand(embedded, tokens=TOKENS) as stand:
        stand.beds["5C-1"] = {}
        yield stand.start()


@pytest.fixture(scope="module")
def browser(ward, crowded, browser):
    """After the stands, which run an event loop while they are made."""
    return browser


def end(ward, *alerts):
    for raised in alerts:
        ward.do("POST", "acknowledgements", {"alert_id": raised.alert_id})
        ward.send(cleared(raised))


def test_the_ward_shows_its_beds_and_alerts_and_tiles_keep_their_places(ward, screen):
    page = screen(ward.url)
    expect(tile(page, "3A-1")).to_have_accessible_name("3A-1, In bed, heart rate 72, breathing 14, signal 90%")
    expect(tile(page, "3A-2").locator(".state")).to_have_text("Empty")
    expect(tile(page, "3A-2").locator(".heart b")).to_have_text("--")
    expect(page.locator(".tile")).to_have_count(4)
    expect(page.locator("footer")).to_contain_text("not a certified medical device")
    places = [each.bounding_box() for each in page.locator(".tile").all()]
    raised = alert("3A-2", "bed_exit", "medium"), alert("4B-1")
    ward.send(*raised)
    expect(page.locator(".alert strong")).to_have_text(["Heart rate high", "Left the bed"])
    expect(tile(page, "4B-1")).to_contain_text("!!! Heart rate high")
    assert [each.bounding_box() for each in page.locator(".tile").all()] == places

    page.get_by_label("Find a bed").fill("a-2")
    expect(page.locator(".tile .name")).to_have_text(["3A-2"])
    expect(page.locator(".alert")).to_have_count(2)
    page.get_by_label("Find a bed").fill("")
    page.get_by_label("Ward", exact=True).select_option("3A")
    page.get_by_role("button", name="Light").click()
    page.reload()
    expect(page.locator(".tile .name")).to_have_text(["3A-1", "3A-2"])
    expect(page.locator("#alert-note")).to_contain_text("1 alert in other wards")
    expect(page.locator(".tile").first).to_have_css("background-color", "rgb(255, 255, 255)")
    end(ward, *raised)
    expect(page.locator("#alert-note")).to_have_text("No active alerts.")


def test_a_sudden_change_is_shown_before_the_minutes_mean_has_followed(ward, screen):
    page = screen(ward.url)
    ward.beds["4B-1"] = {"recent_heart_rate_bpm": 140, "recent_respiration_rate_per_min": 15.4}
    expect(tile(page, "4B-1").locator("b")).to_have_text(["140", "14"])


def test_a_bed_is_reached_by_keyboard_and_shows_its_signal_and_history_with_gaps(ward, screen):
    now_s = time.time()
    ward.send(*(vitals("3A-1", now_s - age_s) for age_s in (500, 495, 490, 300, 295)), hrv("3A-1"))
    ward.send(*(ibi("3A-1", now_s - 100 + 0.8 * step, 800) for step in range(60)), hrv("3A-1", window_s=45))
    ward.send(*(part for step in range(10) for part in second("3A-1", step, now_s - 10 + step, "outlier")))
    ward.send(past := alert("3A-1", "no_signal", "low"), cleared(past))
    page = screen(f"{ward.url}/?ward=3A")
    expect(page.locator(".tile")).to_have_count(2)
    for key in "ArrowRight", "End", "Home", "Enter":
        page.keyboard.press(key)
    expect(page.locator("#bed-name")).to_have_text("3A-1")
    expect(page.locator("#bed-heart")).to_have_text("72")
    expect(page.locator("#sensor-list .use")).to_have_text(["✕ flat", "✓ best"])
    expect(page.locator("#past-alerts")).to_contain_text("No heart signal")
    expect(page.locator(".chart[data-empty]")).to_have_count(0)
    until(page, "document.getElementById('interval-chart').data.map((it) => it.x.length).join() == '10,60,0'")
    assert page.evaluate("document.getElementById('poincare-chart').data[0].x.length") == 59
    assert page.locator("#trend-chart .xy .js-line").count() >= 3
    expect(page.locator("#map-chart image")).to_have_count(1)
    seconds = count(10)
    until(page, HAS_GREEN_WAVEFORM, lambda: ward.send(second("3A-1", next(seconds), 0)[0]))
    until(page, "document.querySelector('#hrv-values dd').textContent == '42'", lambda: ward.send(hrv("3A-1")))
    page.get_by_role("button", name="24 h").click()
    until(
        page,
        "document.getElementById('trend-chart').layout.xaxis.range.map(Date.parse).reduce((a, b) => b - a) == 864e5",
    )
    page.keyboard.press("Escape")
    expect(tile(page, "3A-1")).to_be_focused()


def test_a_bed_named_like_html_shows_as_text(ward, screen):
    ward.send(raised := alert(AWKWARD))
    page = screen(ward.url)
    expect(page.locator(".alert .name")).to_have_text(AWKWARD)
    expect(page.locator(".alert .text")).to_contain_text("<i>Look</i>")
    tile(page, AWKWARD).click()
    expect(page).to_have_url(re.compile("#bed="))
    page.reload()
    expect(page.locator("#bed-name")).to_have_text(AWKWARD)
    expect(page.locator("#past-alerts")).to_contain_text("<i>Look</i>")
    expect(page.locator("#bed-heart")).to_have_text("72")
    assert page.locator("img[src=x]").count() == 0
    end(ward, raised)
    expect(page.locator(".alert")).to_have_count(0)


def test_an_alert_sounds_and_a_mute_shows_and_expires(ward, screen):
    page = screen(ward.url, script=COUNT_BEEPS)
    page.locator("footer").click()
    expect(page.locator("#sound")).to_have_text("Mute")
    ward.send(raised := alert("3A-1"))
    until(page, "window.beeps")
    muted = page.evaluate(
        "() => { const it = document.getElementById('sound'); it.click(); return [it.textContent, beeps]; }"
    )
    assert muted[0] == "Muted 0:03"
    while (now := page.evaluate("[document.getElementById('sound').dataset.state, beeps]"))[0] == "muted":
        assert now[1] == muted[1]
        page.wait_for_timeout(200)
    until(page, f"window.beeps > {muted[1]}")
    end(ward, raised)
    expect(page.locator(".alert")).to_have_count(0)


def test_a_backlog_greys_the_values_and_a_wrong_clock_does_not(ward, screen):
    page = screen(f"{ward.url}/#{urlencode({'bed': 'skewed'})}")
    ward.beds["skewed"] = {"skew_s": -7300}
    expect(page.locator("#bed-note")).to_contain_text("clock is 2 h behind")
    expect(page.locator("#bed-state")).to_have_text("In bed")
    ward.behind = True
    expect(page.locator("#fault")).to_contain_text("catching up")
    expect(page.locator("#bed-heart")).to_have_css("text-decoration-line", "line-through")
    ward.behind = False
    expect(page.locator("#bed-state")).to_have_text("In bed")
    ward.beds["skewed"] = {"skew_s": count(-7295, 5)}  # a backlog gains on the present with each message
    expect(page.locator("#bed-note")).to_contain_text("sending old samples")
    ward.beds["skewed"] = {"skew_s": -7300}


def test_sign_in_guards_the_page_and_an_acknowledgement_shows_on_two_screens(crowded, screen):
    desk, wall = screen(crowded.url), screen(crowded.url, 820, 1180)
    sign_in(desk, "wrong")
    expect(desk.locator("#sign-in-problem")).to_contain_text("not known")
    expect(desk.locator(".tile")).to_have_count(0)
    sign_in(desk, DESK)
    sign_in(wall, WALL)
    crowded.send(alert("5C-1"))
    expect(wall.locator(".alert")).to_have_count(1)
    expect(wall.get_by_role("button", name="Acknowledge")).to_have_count(0)
    expect(desk.get_by_role("button", name="Acknowledge")).to_be_visible()
    desk.locator("footer").click()
    desk.keyboard.press("a")
    desk.keyboard.press("Enter")
    for page in desk, wall:
        expect(page.locator(".alert .seen")).to_contain_text("Acknowledged by Night <b>desk</b> at")
    wall.get_by_role("button", name="Sign out wall").click()
    expect(wall.get_by_label("Access token")).to_be_visible()

    crowded.stop()
    expect(desk.locator("#fault")).to_contain_text("lost its connection")
    expect(tile(desk, "5C-1")).to_have_attribute("data-stale", "connection")
    crowded.start()
    expect(tile(desk, "5C-1")).to_have_accessible_name(re.compile("heart rate 72.*✓"))
    desk.context.clear_cookies()
    tile(desk, "5C-1").click()
    expect(desk.get_by_label("Access token")).to_be_visible()


def test_200_beds_fit_a_wall_screen_with_nothing_cut_off(crowded, screen):
    crowded.beds |= {f"6D-{number}": {"heart_rate_bpm": 188} for number in range(200)}
    page = sign_in(screen(f"{crowded.url}/?ward=6D", 1920, 1080), WALL)
    expect(page.locator(".tile:not([data-stale]) .heart b")).to_have_text(["188"] * 200)
    parts = page.locator("main, .tile .heart, .tile .name")
    assert not parts.evaluate_all("(all) => all.some((it) => it.scrollWidth > it.clientWidth)")
    expect(page.locator(".tile").last).to_be_in_viewport(ratio=1)
