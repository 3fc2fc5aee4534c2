"""The figures that the paper prints, for the data that can be had or made again."""

# name: shape, rank kept minus the k printed, {k: the errors of the ⋆c-SVD and the t-SVD}
ERRORS = {
    "SyntheticA": (
        (100, 40, 100),
        1,
        {5: (150.68, 151.02), 10: (127.16, 127.61), 20: (84.82, 85.29), 35: (26.14, 26.43)},
    ),
    "SyntheticB": (
        (100, 100, 100),
        -1,
        {5: (267.53, 267.73), 25: (180.83, 181.23), 45: (111.62, 112.13), 75: (34.44, 34.95)},
    ),
    "SyntheticC": (
        (100, 500, 100),
        -1,
        {10: (589.08, 589.32), 30: (474.62, 474.96), 50: (366.01, 366.35), 100: (36.43, 36.75)},
    ),
}

# k, accuracy and seconds, as printed. CIFAR's times are a misprint and a copy of Yale's.
ACCURACY = {
    "mnist": {"cosine": (9, 0.9721, 831), "fourier": (8, 0.9728, 2147)},
    "cifar10": {"cosine": (8, 0.63, ""), "fourier": (9, 0.62, "")},
}

# rank, cutoff and NMI
NMI = {
    "letters": {"cosine": (3, 3, 0.398), "fourier": (3, 2, 0.378)},
    "mnist": {"cosine": (6, 26, 0.371), "fourier": (5, 21, 0.416)},
    "pendigits": {"cosine": (3, 2, 0.645), "fourier": (3, 3, 0.627)},
}
