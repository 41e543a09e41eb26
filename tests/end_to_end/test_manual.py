"""The manual's examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

from tests.support.service import running_service

ROOT = Path(__file__).parents[2]


def run_python_example(page, **replacements):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    for old, new in replacements.items():
        code = code.replace(old, new)
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_the_library_example():
    assert float(run_python_example("python.md")) > 0.2


def test_the_rig_with_no_client_library(tmp_path, files):
    with running_service(tmp_path, files / "counts.kwm") as service:
        printed = run_python_example("protocol.md", **{"tcp://127.0.0.1:5610": service.ingest})
    assert re.search(r"'welcome'.*\n.*'estimate', 'bin': 0,", printed)


def test_links():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            slugs = {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
            assert not anchor or anchor in slugs, (page.name, name, anchor)
