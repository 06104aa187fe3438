"""Draw the README's picture: python examples/picture.py docs/images/fit.png"""

import sys

import numpy as np
from matplotlib.figure import Figure

import jaxmix as jm

rng = np.random.default_rng(1)
age = rng.choice(3, 1500, p=[0.3, 0.5, 0.2])
lengths = rng.normal(np.array([22.0, 33.0, 44.0])[age], np.array([2.5, 3.5, 5.0])[age])

figure = Figure(figsize=(11, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
jm.fit(jm.Normal(), lengths, 3).plot(left)
left.set(title="Three age classes of fish (simulated)", xlabel="length (cm)")
jm.fit(jm.Exponential(), jm.datasets.arc1_radios(), 2).plot(right)
right.set(title="Two kinds of failure in ARC-1 radios, censored", xlabel="hours")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "fit.png", dpi=130)
