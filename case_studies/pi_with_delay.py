"""PI control of three lags and a long delay.

From Astrom, Panagopoulos and Hagglund, "Design of PI controllers based on non-convex optimization".
"""

import ctrlbmi as cb

G = cb.tf(1, [1, 3, 3, 1], delay=15)

design = cb.pidtune(G, cb.PI(), Ms=1.4)
print(design)
design.plot().savefig("pi_with_delay.png")
