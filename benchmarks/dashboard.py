"""What 200 beds cost the dashboard: CPU time of the server and of the page, and memory. Needs Chromium.

Run as `python -m benchmarks.dashboard`. A script stands in for the workers, at their rates of messages.
"""

import random
import shutil
import time

import psutil
from playwright.sync_api import sync_playwright

from benchmarks.hospital.measuring import Plan
from benchmarks.hospital.patients import CALM
from benchmarks.hospital.stand_in import bed_day_mb
from tests.rigs.browser import CHROMIUM_FLAGS
from tests.rigs.stand import Stand, child, hrv, ibi, second, vitals
from wardbeat.kafka.embedded_broker import embedded_broker

BEDS = [f"{ward}-{number:02}" for ward in ("3A", "3B", "4A", "4B", "5A") for number in range(1, 41)]
WARM_UP_S = 15
MEASURED_S = 30


def play(stand: Stand, seconds: range) -> None:
    started_s = time.time()
    for done, step in enumerate(seconds, 1):
        now_s = time.time()
        messages = [part for bed in BEDS for part in (second(bed, step, now_s)[1], ibi(bed, now_s))]
        messages += [vitals(bed, heart_rate_bpm=random.gauss(75, 8)) for bed in BEDS[step % 5 :: 5]]
        messages += [hrv(bed, window_s=window_s) for bed in BEDS[step % 15 :: 15] for window_s in (45, 300)]
        stand.send(*messages)
        time.sleep(max(0.0, started_s + done - time.time()))


def main() -> None:
    with embedded_broker() as broker, Stand(broker) as stand, sync_playwright() as driver:
        options = "--broker", broker, "--prefix", stand.kafka.prefix, "--port", "0"
        with child("-m", "wardbeat", "serve", *options) as (process, url):
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)
            page = browser.new_page(viewport={"width": 1920, "height": 1080})
            page.goto(url)
            tools = page.context.new_cdp_session(page)
            tools.send("Performance.enable")
            server = psutil.Process(process.pid)

            def clocks() -> tuple[float, float, float]:
                metrics = {it["name"]: it["value"] for it in tools.send("Performance.getMetrics")["metrics"]}
                return time.monotonic(), sum(server.cpu_times()[:2]), metrics["ThreadTime"]

            play(stand, range(WARM_UP_S))
            before = clocks()
            play(stand, range(WARM_UP_S, WARM_UP_S + MEASURED_S))
            wall_s, server_s, page_s = (end - start for start, end in zip(before, clocks(), strict=True))
            print(f"{page.locator('.tile:not([data-stale])').count()} of {len(BEDS)} beds current")
            print(f"server: {server_s / wall_s:.1%} of a core, {server.memory_info().rss / 1e6:.0f} MB")
            print(f"page's main thread: {page_s / wall_s:.1%} of a core")
    print(f"history: {bed_day_mb(CALM, Plan.played_s, Plan.day_s):.2f} MB for a bed-day at 75 bpm")


if __name__ == "__main__":
    main()
