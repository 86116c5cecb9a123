"""The code of the README and the tutorials runs as it does for a reader: from a wheel, in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from helpers import KERNELS, ROOT, copy_package

from bench import results
from bench.pages import blocks

# For each page, {its text: a cheaper one to run}. Each must occur in the page's code.
PAGES = {
    "README.md": {},
    "docs/first-calculation.md": {},
    "docs/study.md": {
        'basis="6-31g*"': 'basis="6-31g"',
        "hessian=torchqc.CASCI(mol, active=active)": 'hessian=torchqc.KS(mol, "hf")',
        "samples=200": "samples=12",
        "grid_level=3": "grid_level=2",
        '"grid_level": 1': '"grid_level": 0',
        "(8.5, 9.5)": "(8.5, 9.9)",
        "trajectories=50": "trajectories=3",  # for the full time: rounding can flip a mode, and so a sample
        "until_faults().lifetime()": "until_faults()",  # what is left need not have decayed
    },
}

# The wheel is installed already, into an environment that is active.
SET_UP = r"(python3? -m )?(pip install|venv)|make|git|(source|\.) \S+/activate"

# A page becomes one Python program. Its shell blocks pass on their variables and their folder, as a terminal
# does. Python imports from the current folder, as it does for a reader who types the code.
PROLOGUE = r"""
def _shell(code):
    import os, subprocess
    script = f'{code}\nenv -0 > "$PAGE_VARIABLES"'
    subprocess.run(["bash", "-aeuo", "pipefail", "-c", script], check=True)
    with open(os.environ["PAGE_VARIABLES"]) as file:
        os.environ.update(entry.split("=", 1) for entry in file.read().split("\0") if entry)
    os.chdir(os.environ["PWD"])

__import__("sys").path[0] = ""
"""
EPILOGUE = """
import sys, torchqc
ours = [vars(own).get("__file__") for name, own in sys.modules.items() if name.startswith("torchqc")]
assert all(file.startswith(sys.prefix) for file in filter(None, ours)), ours
print("imported from", torchqc.__file__)
"""


def without_set_up(code):
    """A `cd` in a block that clones leads into the clone."""
    skipped = SET_UP + "|cd" * ("git clone" in code)
    return re.sub(rf"^({skipped})(?=\s)(.*\\\n)*.*\n", "", code, flags=re.MULTILINE)


def program(path, substitutions):
    found = blocks(path)
    # Otherwise a block marked `bash` or `py` would go untested.
    assert {language for language, _ in found} <= {"sh", "python", "text", "bibtex"}, path
    found = [(language, code) for language, code in found if language in ("sh", "python")]
    assert found, f"{path} has no code"
    for old, new in substitutions.items():
        assert any(old in code for _, code in found), f"{path} does not have {old!r}"
        found = [(language, code.replace(old, new)) for language, code in found]
    steps = (
        code if language == "python" else f"_shell({without_set_up(code)!r})" for language, code in found
    )
    return "\n".join([PROLOGUE, *steps, EPILOGUE])


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """A virtual environment with the wheel. It borrows the other packages from this one."""
    folder = tmp_path_factory.mktemp("wheel")
    source, prefix = copy_package(folder / "source"), folder / "environment"
    pip, flags = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *flags, "--no-build-isolation", "-w", folder, source], check=True)
    shutil.rmtree(source)
    venv.create(prefix, symlinks=True)
    (wheel,) = folder.glob("*.whl")
    subprocess.run([*pip, "--python", prefix, "install", *flags, "--no-compile", wheel], check=True)
    (site,) = prefix.glob("lib/*/site-packages")
    # Python does not read the .pth files of a folder that is added this way, so the checkout stays hidden.
    (site / "borrowed.pth").write_text("\n".join(map(sysconfig.get_path, ("purelib", "platlib"))))
    # Compiled kernels are kept under a digest of their sources, so the checkout's serve the wheel too.
    for compiled in (ROOT / KERNELS / "__pycache__").glob("kernels-*"):
        shutil.copytree(compiled, site / compiled.relative_to(ROOT), ignore=shutil.ignore_patterns("*.tmp.*"))
    return prefix


def run(path, substitutions, environment, tmp_path):
    script, folder = tmp_path / "page.py", tmp_path / "empty"
    script.write_text(program(path, substitutions), encoding="utf-8")
    folder.mkdir()
    dropped = "PYTHONPATH", "NUMBA_CACHE_DIR", "TRITON_INTERPRET"
    env = {name: value for name, value in os.environ.items() if name not in dropped} | {
        "PATH": f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PAGE_VARIABLES": str(tmp_path / "variables"),
        "MPLBACKEND": "agg",
    }
    command = [environment / "bin/python", "-u", script]
    done = subprocess.run(
        command, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{done.stdout}\n{done.stderr}"
    assert f"imported from {environment}" in done.stdout
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_code_runs_from_a_wheel(page, environment, tmp_path):
    printed = [*map(words_and_numbers, run(ROOT / page, PAGES[page], environment, tmp_path).splitlines())]
    shown = [line for kind, text in blocks(ROOT / page) if kind == "text" for line in text.splitlines()]
    for words, numbers in map(words_and_numbers, shown):
        assert (words, pytest.approx(numbers, abs=2e-4)) in printed


def words_and_numbers(line):
    parts = re.split(r"(-?\d+\.\d+)", " ".join(line.split()))
    return parts[::2], [*map(float, parts[1::2])]


def test_blocks_run_in_order_and_share_what_a_reader_would(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```sh\ngit clone there\ncd there\npip install \\\n  '.[all]'\nmake test\n```\n"
        "```sh\nWORD=kept\nmkdir inner\ncd inner\n```\n"
        "```python\ncount = 200\nopen('made', 'w').close()\n```\n"
        "````text\n```sh\nfalse\n```\n````\n"
        "- In a list:\n\n    ```sh\n    echo $WORD ../*/made\n    ```\n"
        "```python\nprint(count)\n```\n"
    )

    def output(substitutions):
        command = [sys.executable, "-c", program(page, substitutions).removesuffix(EPILOGUE)]
        env = os.environ | {"PAGE_VARIABLES": str(tmp_path / "variables")}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    assert output({"200": "2"}) == "kept ../inner/made\n2\n"
    with pytest.raises(subprocess.CalledProcessError):
        output({"mkdir inner": "false | true"})
    with pytest.raises(AssertionError, match="does not have '300'"):
        output({"300": "3"})


def test_the_tables_are_those_of_the_stored_results():
    stored = results.read()
    assert all(
        page.read_text(encoding="utf-8") == text for page, text in results.filled_pages(stored).items()
    )
    stored["a step of ethylene"]["cells"] = ["a year"]
    stored["coupling | formula | amplitudes | trajectories"]["rows"] = [["none", "0", "0", "0"]]
    changed = "".join(results.filled_pages(stored).values())
    assert "| a step of ethylene | a year |" in changed
    assert "| amplitudes | trajectories |\n|---|---|---|---|\n| none | 0 | 0 | 0 |\n\n" in changed
