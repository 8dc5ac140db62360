"""One third-order controller for the two-mass plant with springs of 0.5, 1 and 2."""

import ctrlbmi as cb

plants = [cb.examples.two_mass(k) for k in (0.5, 1, 2)]
design = cb.hinfsyn(plants, order=3)
print(design)

nominal = cb.hinfsyn(plants[1]).controller
norms = ", ".join(f"{cb.verify(plant, nominal).hinf_norm:.4g}" for plant in plants)
print(f"the best controller for the middle spring alone gives {norms}")
design.plot().savefig("three_springs.png")
