"""Published values, with which `comparison.py` compares ours.

CO2: T. E. Li, J. Chem. Theory Comput. 20, 7016 (2024), and its data release
TaoELi/cavmd_examples_fpvsc. Water: the data release TaoELi/cavmd_examples_h2o.
"""

TRAJECTORIES = 40

# By run and signal, which is a photon mode or axes of the dipole. A peak is its midpoint and
# full width at half height, in cm⁻¹, and its height relative to the tallest.
PEAKS = {
    ("bare", "xyz"): [(2325.5, 23.8, 1)],
    ("cavity1_single", 1): [(2251.3, 11.9, 0.77), (2415.2, 10.3, 1)],
    ("cavity1", 1): [(2251.0, 12.5, 0.77), (2414.8, 10.8, 1)],
    ("cavity1", 12): [(2277.4, 14.1, 0.2), (2463.7, 9.8, 1)],
    ("cavity1", 24): [(2651.4, 7.2, 1)],
    ("cavity1", 36): [(2967.7, 9.0, 1)],
    ("cavity1_lossy", 1): [(2251.4, 18.3, 0.79), (2414.5, 15.9, 1)],
    ("cavity2", 1): [(2238.3, 16.8, 0.37), (2388.6, 10.6, 1)],
    ("cavity3", 1): [(2209.8, 23.4, 0.13), (2355.1, 9.4, 1), (2518.8, 9.8, 0.05)],
    ("cavity4", 1): [
        (2088.2, 11.5, 0.31),
        (2334.4, 10.9, 0.74),
        (2361.7, 9.3, 0.48),
        (2380.9, 9.4, 0.14),
        (2404.5, 9.5, 0.12),
        (2432.0, 9.2, 0.23),
        (2463.6, 9.0, 1),
        (2537.1, 9.3, 0.13),
    ],
    ("cavity5", (1, 1)): [(2271.3, 12.8, 1), (2386.4, 16.4, 0.88)],
    ("cavity5", (18, 18)): [(2669.3, 8.3, 1)],
    ("trpmd_dilute_bare", "xyz"): [(2306.7, 57.5, 1)],
    ("trpmd_dilute_cavity1", 1): [(2237.6, 18.8, 0.57), (2403.2, 15.0, 1)],
    ("water_bare", "xy"): [(1652.0, 86.7, 1), (3587.6, 214.1, 0.88)],
    ("water", "xy"): [(1632.7, 75.3, 0.18), (3301.1, 62.2, 0.11), (4014.7, 28.6, 1)],
}

# Photon energies in units of ħω_⊥ over each window: the mean and the standard deviation over
# trajectories, of the kicked mode and then of all others.
WINDOWS_PS = [(1, 3), (4, 6), (9, 11), (18, 20)]
SCATTERING = {
    "cavity1_kicked": [
        ((79.5, 4.1), (11.8, 2.7)),
        ((50.3, 5.0), (17.3, 4.5)),
        ((23.1, 4.9), (17.9, 4.1)),
        ((6.6, 2.8), (12.3, 2.6)),
    ],
    "cavity1.4.4_kicked": [
        ((311.8, 10.5), (54.4, 7.5)),
        ((183.8, 12.9), (83.5, 11.0)),
        ((79.2, 10.7), (81.2, 11.6)),
        ((17.5, 4.8), (53.6, 7.2)),
    ],
    "cavity1.4.1_kicked": [
        ((348.3, 5.7), (11.6, 4.2)),
        ((248.9, 7.2), (19.5, 6.9)),
        ((145.6, 10.7), (21.7, 7.8)),
        ((55.7, 9.3), (15.9, 5.9)),
    ],
}

# Table II: the mean of |Err(k)|, and the fraction of the modes for which it is not zero.
SYMMETRY_ERRORS = {
    "cavity1": (0.00, 0.00),
    "cavity2": (0.34, 0.35),
    "cavity3": (0.42, 0.44),
    "cavity4": (0.50, 0.50),
}
