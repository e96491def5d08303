"""Run the README's first example as it is written, and keep the figure that it draws."""

import re
import textwrap

import matplotlib.pyplot as plt
from common import RESULTS

if __name__ == "__main__":
    text = (RESULTS.parents[1] / "README.rst").read_text(encoding="utf-8")
    exec(
        textwrap.dedent(re.search(r"code-block:: python\n\n((?:   .*\n|\n)+)", text)[1])
    )
    plt.gcf().savefig(RESULTS / "first_count.png", dpi=90)
