"""Lays a page out in a real browser, which can reach no network."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest


def evaluate(page, script):
    """What the body of a JavaScript function returns, once the page has loaded."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs chromium on PATH to lay out the page")
    probe = f"<script>onload = () => document.body.textContent = JSON.stringify((() => {{ {script} }})())</script>"
    probed = page.with_name("probed.html")
    probed.write_text(page.read_text(encoding="utf-8").replace("</body>", probe + "</body>"), encoding="utf-8")
    command = [chromium, "--headless", "--no-first-run", f"--user-data-dir={page.parent / 'profile'}"]
    command += [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=900,800", "--dump-dom", probed.as_uri()]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root with its sandbox.
    document = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", document, re.S)[1]))
