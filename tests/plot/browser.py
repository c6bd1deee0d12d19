"""Headless Chromium, and what a person does with it on the explorer's page."""

import json
import shutil

from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

_FLAGS = [
    "--headless",
    "--no-sandbox",  # CI runs as root
    "--disable-dev-shm-usage",
    "--enable-unsafe-swiftshader",  # WebGL without a GPU
    "--host-resolver-rules=MAP * ~NOTFOUND",  # no network
]


def is_installed():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in _FLAGS:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        # Given both paths, Selenium downloads nothing.
        self.driver = webdriver.Chrome(
            options, webdriver.ChromeService(shutil.which("chromedriver"))
        )
        self.run = self.driver.execute_script

    def open(self, path, width=1200, height=750, scale=1):
        self.resize(width, height, scale)
        self.errors(), self.requests()  # reading the logs empties them
        self.driver.get(path.resolve().as_uri())
        self.settle()

    def resize(self, width, height, scale=1):
        size = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def settle(self):
        """Wait for what the page has put off until the next frames."""
        self.driver.execute_async_script(
            "const f = requestAnimationFrame; f(() => f(() => f(arguments[0])))"
        )

    def errors(self):
        return [each for each in self.driver.get_log("browser") if each["level"] == "SEVERE"]

    def requests(self):
        """Return the addresses that were asked for, save those of the data within the page."""
        events = (json.loads(e["message"])["message"] for e in self.driver.get_log("performance"))
        sent = (e["params"] for e in events if e["method"] == "Network.requestWillBeSent")
        return [url for each in sent if not (url := each["request"]["url"]).startswith("data:")]

    def texts(self, selector):
        """Return the text of each such element that shows."""
        return self.run(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter((each) => each.checkVisibility()).map((each) => each.textContent)",
            selector,
        )

    def find(self, selector, at=0):
        return self.driver.find_elements("css selector", selector)[at]

    def click(self, selector, at=0):
        self.find(selector, at).click()
        self.settle()

    def search(self, phrase):
        self.find("#search").clear()
        self.find("#search").send_keys(phrase)
        typed = "return state.query === folded(arguments[0]).trim()"
        WebDriverWait(self.driver, 60, 0.05).until(lambda _: self.run(typed, phrase))

    def color_by(self, at):
        Select(self.find("#color")).select_by_index(at)
        self.settle()

    def pixel(self, point):
        """Return where in the window Plotly has put this point of the map."""
        return self.run(
            "const [x, y] = arguments, plot = byId('map'), box = plot.getBoundingClientRect();"
            "const {xaxis, yaxis} = plot._fullLayout;"
            "return [box.left + xaxis.l2p(x), box.top + yaxis.l2p(y)]",
            *map(float, point),
        )

    def mouse(self, kind, pixel, **details):
        event = {"type": f"mouse{kind}", "x": pixel[0], "y": pixel[1], **details}
        self.driver.execute_cdp_cmd("Input.dispatchMouseEvent", event)

    def hover(self, point):
        self.mouse("Moved", self.pixel(point))
        self.settle()

    def drag(self, start, end):
        self.mouse("Moved", start)
        self.mouse("Pressed", start, button="left", clickCount=1)
        self.mouse("Moved", end, button="left", buttons=1)
        self.mouse("Released", end, button="left", clickCount=1)
        self.settle()
