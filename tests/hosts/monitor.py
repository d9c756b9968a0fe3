"""Reads rbpc's monitor, since a KSP's own count leaves out the iterations of RBIPC itself."""

import re

MONITORS = "-pc_rb_monitor -ksp_rb_monitor -options_left 0"


def iterations_in(text):
    """All those of each solve."""
    lines = re.findall(r"rbpc: N = .*?(\d+) iterations(?: \+ (\d+) extra)?", text)
    return [int(own) + int(extra or 0) for own, extra in lines]
