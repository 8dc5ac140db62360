"""One third-order controller for the two-mass plant with any spring from 0.5 to 2."""

import ctrlbmi as cb

plant = cb.examples.two_mass(k=cb.Uncertain("k", 0.5, 2, nominal=1))
design = cb.hinfsyn(plant, order=3)
print(design)

nominal = cb.hinfsyn(plant.nominal)
print("The best controller for the nominal spring alone:")
print(cb.stability_margin(plant, nominal))
design.plot().savefig("uncertain_spring.png")
