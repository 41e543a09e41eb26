import os
import subprocess
import sys

KERNEL = """
from kinewave.base.compiled import kernel
from lab.callee import number

@kernel
def doubled():
    return 2 * number()
"""
CALLEE = """
from kinewave.base.compiled import inner

@inner
def number():
    return {}
"""


def test_a_kernel_is_cached_until_something_that_it_calls_changes(tmp_path):
    def run():
        code = "from lab.caller import doubled; print(doubled(), len(doubled.stats.cache_hits))"
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True).split()

    (package := tmp_path / "lab").mkdir()
    for name, text in {"__init__": "", "caller": KERNEL, "callee": CALLEE.format(3)}.items():
        (package / f"{name}.py").write_text(text)
    assert [run(), run()] == [["6", "0"], ["6", "1"]]
    (package / "callee.py").write_text(CALLEE.format(5))
    assert run() == ["10", "0"]


def test_only_a_run_that_compiles_says_so_and_only_once(tmp_path):
    code = (
        "from kinewave.base.compiled import before_compiling; from kinewave_lab.caller import doubled;"
        "before_compiling(lambda: print('compiling')); print(doubled())"
    )
    (package := tmp_path / "kinewave_lab").mkdir()
    for name, text in {
        "__init__": "",
        "caller": KERNEL.replace("lab", package.name),
        "callee": CALLEE.format(3),
    }.items():
        (package / f"{name}.py").write_text(text)
    runs = [subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split() for _ in range(2)]
    assert runs == [["compiling", "6"], ["6"]]
