"""The page in headless Chromium, driven over a pipe by its DevTools protocol."""

import json
import os
import select
import shutil
import subprocess

import numpy as np
import pytest

from benchmarks.reporting.listening import listen

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",  # containers seldom allow it, and the only page is our own
    "--disable-gpu",
    "--mute-audio",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
PATIENCE_SECONDS = 60

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM or os.name != "posix", reason="needs Chromium, on POSIX"),
]


class Tab:
    def __init__(self, process):
        self.process, self.unread, self.events, self.session = process, b"", [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        request = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        while "id" not in (message := self.receive()):
            pass
        return message["result"]

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE_SECONDS)[0], "no answer"
            chunk = self.process.stdout.read(2**20)
            assert chunk, "Chromium has ended"
            self.unread += chunk
        text, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(text))
        return self.events[-1]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.resolve().as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()

    def run(self, body):
        """The result of an asynchronous function's body, run as if a user had clicked."""
        options = {"awaitPromise": True, "returnByValue": True, "userGesture": True}
        answer = self.call("Runtime.evaluate", expression=f"(async () => {{{body}}})()", **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")


@pytest.fixture
def tab(tmp_path):
    # Chromium reads descriptor 3 and writes descriptor 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", CHROMIUM, *FLAGS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*command, f"--user-data-dir={tmp_path}"], **pipes) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()


def test_the_page_shows_and_plays_everything_offline(tab, make_run, data):
    label = "<script>window.hacked = 1</script> a|b"
    path = listen(make_run("a", label), data=data)
    tab.open(path)
    assert label in tab.run("return document.body.innerText")
    assert tab.run("return window.hacked") is None
    assert tab.run("return [...document.images].map(image => image.naturalWidth)") == [640] * 15

    decoded = tab.run("""
        const context = new OfflineAudioContext(1, 1, 8000);
        return Promise.all(players.map(async player => {
            const bytes = await (await fetch(player.src)).arrayBuffer();
            const samples = (await context.decodeAudioData(bytes)).getChannelData(0);
            return [samples.length, samples.reduce((sum, x) => sum + x * x, 0) / samples.length];
        }));""")
    powers = [0.09, 0.045, 0.045, 0.045, 0.045] * 3
    np.testing.assert_allclose(decoded, [[16000, power] for power in powers], rtol=1e-3)

    playing = tab.run("""
        window.reach = async (player, seconds) => {
            while (player.currentTime < seconds) {
                if (player.error) throw new Error(player.error.message);
                await new Promise(go => setTimeout(go, 10));
            }
        };
        const counts = [];
        for (const player of players) {
            player.playbackRate = 0.25;
            await player.play();
            await reach(player, player.currentTime + 0.01);
            counts.push(players.filter(other => !other.paused).length);
        }
        return counts;""")
    assert playing == [1] * 15

    starts = tab.run("""
        const [, first, second] = players;
        const picture = first.previousElementSibling, box = picture.getBoundingClientRect();
        picture.dispatchEvent(new MouseEvent("click", {clientX: box.left + box.width / 2}));
        const clicked = first.currentTime;
        await reach(first, clicked + 0.01);
        await second.play();
        const starts = [clicked, second.currentTime, first.currentTime];
        await reach(second, starts[1] + 0.01);
        return starts;""")
    assert starts[0] == pytest.approx(1, abs=0.02)
    assert starts[1] == pytest.approx(starts[2], abs=0.3)

    assert not tab.seen("Runtime.exceptionThrown")
    requested = {event["request"]["url"] for event in tab.seen("Network.requestWillBeSent")}
    assert {url for url in requested if not url.startswith("data:")} == {path.resolve().as_uri()}
