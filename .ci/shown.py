"""Run what the documentation shows: each page's Python blocks, and the examples.

python .ci/shown.py                                        all of them, two at a time
python .ci/shown.py docs/tutorial.md examples/hedging.py   these, with their output

A page's blocks are joined into one script, whose line numbers are the page's. Each script gets a
new process and an empty folder. They share a program cache that is not the user's own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NEED_PEERS = {"simopt_models.py"}
MOST_SECONDS = 900


def code_of(page: Path) -> str:
    """The page with every line blanked that is not in a Python block."""
    lines, inside = [], False
    for line in page.read_text("utf-8").splitlines():
        is_fence = line.startswith("```")
        lines.append(line if inside and not is_fence else "")
        if is_fence:
            inside = line.rstrip() == "```python"
    return "\n".join(lines)


def everything() -> list[Path]:
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")]
    examples = [path for path in ROOT.glob("examples/*.py") if path.name not in NEED_PEERS]
    return sorted(page for page in pages if code_of(page).strip()) + sorted(examples)


def passes(path: Path, cache: str, verbose: bool) -> bool:
    """Run a page or an example, and print how it went."""
    environment = {"JAXQUANT_CACHE": cache, **os.environ, "MPLBACKEND": "agg"}
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        script = path.resolve()
        if path.suffix == ".md":
            script = Path(folder, f"{path.stem}_md.py")
            script.write_text(code_of(path), "utf-8")
        command = [sys.executable, str(script)]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        try:
            ended = subprocess.run(
                command, cwd=folder, env=environment, timeout=MOST_SECONDS, **streams
            )
            passed, output = ended.returncode == 0, ended.stdout
        except subprocess.TimeoutExpired:
            passed, output = False, f"It did not end within {MOST_SECONDS} seconds.\n"
    verdict = f"{'ok' if passed else 'FAILED':6} {time.monotonic() - began:4.0f} s"
    shown = output if verbose or not passed else ""
    print(f"{verdict}  {os.path.relpath(path)}\n{shown}", end="", flush=True)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("paths", nargs="*", type=Path, help="pages and examples")
    parser.add_argument("--jobs", type=int, default=2, help="how many run at a time")
    options = parser.parse_args()
    for path in options.paths:
        if not path.is_file() or (path.suffix == ".md" and not code_of(path).strip()):
            parser.error(f"{path} is neither an example nor a page with Python blocks")
    paths, verbose = options.paths or everything(), bool(options.paths)
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(options.jobs) as pool:
        passed = list(pool.map(lambda path: passes(path, cache, verbose), paths))
    if not all(passed):
        sys.exit(f"{passed.count(False)} of {len(passed)} failed")


if __name__ == "__main__":
    main()
