"""Draw what reflective and periodic boundaries assume, and what that does to a truncated tube."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tubal

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("boundaries.png"))
output = parser.parse_args().output

n = 48
position = np.arange(n)
tube = 1.6 * position / n + 0.25 * np.sin(position / 4)

figure, panels = plt.subplots(2, 2, figsize=(9, 4.6), layout="constrained", sharey=True)
# Both keep 9 real numbers: a Fourier cutoff of 5 keeps frequencies -4 to 4.
cases = ("cosine", "reflective", "symmetric", 9), ("fourier", "periodic", "wrap", 5)
for (above, below), (transform, boundary, padding, cutoff) in zip(panels.T, cases, strict=True):
    above.plot(np.arange(-n, 2 * n), np.pad(tube, n, padding), ":", color="gray")
    above.plot(position, tube, color="black")
    above.set_title(f'transform="{transform}": {boundary} boundaries')

    d = tubal.svd(tube[None, :, None], cutoff=cutoff, transform=transform)
    below.plot(position, tube, color="black", label="the tube")
    label = f"9 coefficients: {float(d.relative_error):.1%} error"
    below.plot(position, d.reconstruct().ravel(), color="tab:red", label=label)
    below.set_xlabel("position in the tube")
    below.legend(loc="upper left")
figure.savefig(output, dpi=90)
print(f"wrote {output}")
