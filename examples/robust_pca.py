"""Separate what moves in a clip from its background with `tubal.robust_pca`, and draw both.

python examples/robust_pca.py [clip.npy] [--out robust_pca.png]

Frames are on the last axis.
"""

import argparse

import numpy as np
from _pictures import draw, load, photo

import tubal


def birds_over_a_photo(n_frames=32):
    """Dark spots crossing a still scene as the light fades."""
    clip = photo()[:, :128, None] * np.linspace(1.0, 0.7, n_frames)
    y, x, frame = np.indices(clip.shape)
    for height, speed in [(12, 3.5), (28, 5.0), (44, 2.5)]:
        clip[np.hypot(y - height - frame / 2, x - speed * frame - 20) < 4] = 0
    return clip


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help=".npy or .npz file; by default a clip from a photo")
parser.add_argument("--out", default="robust_pca.png")
options = parser.parse_args()

clip = load(options.data) if options.data else birds_over_a_photo()

# With the frames as columns, a still background has tubal rank 1.
background, moving = tubal.robust_pca(clip, stop=1e-4, progress=True)

draw({"clip": clip, "low rank": background, "|sparse|": np.abs(moving)}, options.out)
