"""Hide most entries of an array, fill them with `tubal.complete`, and draw the result.

python examples/complete.py [cube.npy] [--hide 0.8] [--out complete.png]
"""

import argparse

import numpy as np
from _pictures import draw, load, panning_clip

import tubal

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help=".npy or .npz file; by default a clip from a photo")
parser.add_argument("--hide", type=float, default=0.7, help="the fraction of entries to hide")
parser.add_argument("--out", default="complete.png")
options = parser.parse_args()

whole = load(options.data) if options.data else panning_clip()
gappy = np.where(np.random.default_rng(0).random(whole.shape) < options.hide, np.nan, whole)

# A picture needs fewer digits than the default `stop` gives.
filled = tubal.complete(gappy, stop=1e-3, progress=True)

error = np.linalg.norm(filled - whole) / np.linalg.norm(whole)
draw(
    {"original": whole, f"{options.hide:.0%} hidden": gappy, f"filled: {error:.1%} error": filled},
    options.out,
)
