"""A simulated example that ships with the package, and loaders of three public data sets.

The public data belong to their authors. A loader looks in the folder named by ``ANGLEJAX_DATA``, then in
its cache (``ANGLEJAX_CACHE``, or the system's usual place), and only then downloads the original file.
"""

from anglejax.datasets._apa import load_apa
from anglejax.datasets._example import example_path, load_example
from anglejax.datasets._starwars import load_starwars, load_starwars_judges
from anglejax.datasets._sushi import load_sushi, load_sushi_judges

__all__ = [
    "example_path",
    "load_apa",
    "load_example",
    "load_starwars",
    "load_starwars_judges",
    "load_sushi",
    "load_sushi_judges",
]
