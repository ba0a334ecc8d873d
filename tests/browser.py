"""Opening a page in Chromium, with a script that leaves its findings in the data of the body."""

import html
import os
import re
import shutil
import subprocess

import pytest

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--dump-dom"),
]


def findings_in(page, probe, folder):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs Chromium")
    (folder / "page.html").write_text(page.replace("</body>", f"<script>{probe}</script></body>"), "utf-8")
    flags = [*FLAGS, f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    run = subprocess.run([browser, *flags, (folder / "page.html").as_uri()], capture_output=True, timeout=120)
    body = re.search(r'<body(?: [\w-]+="[^"]*")*>', run.stdout.decode())[0]
    return {name: html.unescape(value) for name, value in re.findall(r'data-(\w+)="([^"]*)"', body)}
