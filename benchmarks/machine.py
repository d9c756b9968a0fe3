"""The hardware and software that a measurement was made on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path


def describe() -> str:
    """One sentence."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    hardware = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
    packages = ("petsc4py", "firedrake", "numpy", "pymor")
    versions = [
        f"{p} {found.version}" for p in packages for found in metadata.distributions(name=p)
    ]
    software = ", ".join([f"Python {platform.python_version()}", *dict.fromkeys(versions)])
    return f"{hardware}, {memory:.0f} GiB; {software}."
