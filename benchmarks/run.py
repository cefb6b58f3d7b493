"""Run the benchmarks and write their tables into docs/performance.md: python -m benchmarks.run [NAME ...]."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "performance.md"
NAMES = re.findall(r"<!-- (?!end)(\w+) -->", PAGE.read_text())


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _table(rows):
    lines = ["| What | Measured | Target | Note |", "|---|---|---|---|"]
    for row in rows:
        verdict = {None: "", True: ": met", False: ": **missed**"}[row["met"]]
        measured = "not run" if row["value"] != row["value"] else f"{_number(row['value'])} {row['unit']}".strip()
        measured += " ({} to {})".format(*map(_number, row["span"])) if row["span"] else ""
        lines.append(f"| {row['name']} | {measured} | {row['target']}{verdict} | {row['note']} |")
    return "\n".join(lines)


def _measure(name, path):
    import jax

    results = list(import_module(f"benchmarks.{name}").run())
    rows = [row | {"met": None if row["met"] is None else bool(row["met"])} for row in results if isinstance(row, dict)]
    device = jax.devices()[0]
    machine = f"{device.device_kind}, {os.cpu_count()} cores, {platform.machine()}; JAX {jax.__version__}"
    parts = [_table(rows)] * bool(rows) + [text for text in results if isinstance(text, str)]
    Path(path).write_text(json.dumps("\n\n".join([*parts, f"`python -m benchmarks.run {name}` on {machine}."])))


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    for name in names or NAMES:
        # A process each, so that no benchmark inherits another's compiled code or memory.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "section.json"
            subprocess.run([sys.executable, "-m", "benchmarks.run", "--one", name, path], cwd=ROOT, check=True)
            section = json.loads(path.read_text())
        print(section, flush=True)
        pattern = rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
        PAGE.write_text(re.sub(pattern, lambda match, text=section: f"{match[1]}{text}\n{match[2]}", PAGE.read_text()))


if __name__ == "__main__":
    _measure(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main(sys.argv[1:])
