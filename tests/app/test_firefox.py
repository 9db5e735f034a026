"""`review.html` in Firefox, which keeps a file's storage in its own way.

Playwright drives only its own build of Firefox, so this speaks WebDriver BiDi to the installed one.
"""

import json
import re
import subprocess
import time
from contextlib import contextmanager

from labelling_page import keypoints_by_photo, proposals, review_page
from websockets.sync.client import connect

TAB, ENTER, DELETE = "\ue004", "\ue007", "\ue017"  # WebDriver's codes
POINTS = [(40, 40), (100, 50), (160, 40)]


def wait_until(is_done):
    deadline = time.monotonic() + 120
    while not is_done():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Tab:
    def __init__(self, socket, address):
        self.socket = socket
        self.ask("session.new", capabilities={})
        self.context = self.ask("browsingContext.getTree")["contexts"][0]["context"]
        self.ask("browsingContext.navigate", context=self.context, url=address, wait="complete")

    def ask(self, method, **params):
        self.socket.send(json.dumps({"id": 1, "method": method, "params": params}))
        answer = json.loads(self.socket.recv(120))
        assert answer["type"] == "success", answer
        return answer["result"]

    def evaluate(self, expression):
        answer = self.ask(
            "script.evaluate",
            expression=expression,
            target={"context": self.context},
            awaitPromise=False,
            userActivation=True,
        )
        return answer["result"].get("value")

    def wait_for(self, name):
        wait_until(lambda: self.evaluate("canvas.dataset.shows") == name)

    def press(self, keys):
        actions = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.ask(
            "input.performActions",
            context=self.context,
            actions=[{"type": "key", "id": "keys", "actions": actions}],
        )


@contextmanager
def opened(firefox, profile, address):
    command = [firefox, "--headless", "--profile", profile, "--remote-debugging-port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            server = next(found[0] for line in process.stderr if (found := re.search(r"ws://\S+", line)))
            with connect(f"{server}/session", proxy=None) as socket:
                yield Tab(socket, address), process
        finally:
            process.kill()


def test_edits_outlast_the_browser_and_are_downloaded(firefox, tmp_path):
    address = review_page(tmp_path, proposals(tmp_path, {"a.png": [POINTS], "b.png": [POINTS]}))
    (profile := tmp_path / "profile").mkdir()
    settings = {"browser.download.folderList": 2, "browser.download.dir": str(tmp_path)}
    (profile / "user.js").write_text(
        "".join(f'user_pref("{name}", {json.dumps(value)});\n' for name, value in settings.items())
    )

    with opened(firefox, profile, address) as (tab, process):
        tab.wait_for("a.png")
        tab.press(f"{TAB}h{ENTER}")
        tab.wait_for("b.png")
        tab.press(f"{TAB}{DELETE}rsnout{ENTER}")
        wait_until(lambda: tab.evaluate("saved.textContent") == "Saved in this browser")
        tab.ask("browser.close")
        process.communicate(timeout=120)
    with opened(firefox, profile, address) as (tab, _):
        tab.wait_for("b.png")
        tab.evaluate("setTimeout(() => document.getElementById('export').click())")
        path = tmp_path / "corrections.json"
        wait_until(lambda: path.exists() and path.read_text().endswith("}"))

    download, rest = json.loads(path.read_text()), [(100, 50, 2), (160, 40, 2)]
    assert keypoints_by_photo(download) == {"a.png": [[(40, 40, 1), *rest]], "b.png": [[(0, 0, 0), *rest]]}
    assert download["categories"][0]["keypoints"] == ["snout", "fin", "tail"]
