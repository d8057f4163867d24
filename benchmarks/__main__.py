"""Run the benchmarks, and rewrite their tables and figures in the manual."""

import argparse
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
SECTION = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
# The pages say which benchmarks there are. Each has a folder here of the same name.
PAGE_OF = {
    section[2]: page
    for page in sorted((ROOT / "docs" / "benchmarks").glob("*.md"))
    for section in SECTION.finditer(page.read_text("utf-8"))
}
FIGURES = {"oscillator": "work-precision.png", "pricing": "error-against-time.png"}
DATA = {
    "langevin": ["german-credit"],
    "mcmc": ["posteriors"],
    "mcmc_time": ["german-credit", "posteriors"],
}


def machine():
    import jax

    file = Path("/proc/cpuinfo")
    info = file.read_text() if file.exists() else ""
    found = re.search(r"model name\s*: (.*)", info)
    versions = (f"{x} {importlib.metadata.version(x)}" for x in ("jax", "diffrax"))
    return (
        f"{found[1] if found else platform.machine()}"
        f"{' with AVX-512' * ('avx512f' in info)}, {os.cpu_count()} cores, "
        f"{jax.default_backend()} back end; Python {platform.python_version()}, "
        f"{', '.join(versions)}.\n\n"
    )


def data_of(name, arguments):
    return {x: getattr(arguments, x.replace("-", "_")) for x in DATA.get(name, ())}


def output_of(name, arguments, figures):
    if name == "machine":
        return machine()
    command = [sys.executable, "-m", f"benchmarks.{PAGE_OF[name].stem}.{name}"]
    command += ["--quick"] * arguments.quick
    if name in FIGURES:
        command += ["--plot", figures / FIGURES[name]]
    for option, path in data_of(name, arguments).items():
        command += [f"--{option}", path.resolve()] if path else []
    return subprocess.check_output(command, cwd=ROOT, encoding="utf-8")


def store(name, output):
    fill = lambda x: f"{x[1]}\n{output}{x[3]}" if x[2] == name else x[0]
    page = PAGE_OF[name]
    page.write_text(SECTION.sub(fill, page.read_text("utf-8")), "utf-8")


def main():
    known = list(PAGE_OF)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(known)}; default: all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes; writes nothing"
    )
    parser.add_argument(
        "--german-credit", type=Path, metavar="CSV", help="see docs/benchmarks/paper.md"
    )
    parser.add_argument(
        "--posteriors",
        type=Path,
        metavar="FOLDER",
        help="see docs/benchmarks/mcmc.md",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no benchmark named {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        figures = Path(scratch) if arguments.quick else ROOT / "docs" / "figures"
        for name in arguments.names or known:
            output = output_of(name, arguments, figures)
            print(f"## {name}\n\n{output}", flush=True)
            # Figures from stand-in data must not replace those from the real data.
            if not arguments.quick and all(data_of(name, arguments).values()):
                store(name, output)


if __name__ == "__main__":
    main()
