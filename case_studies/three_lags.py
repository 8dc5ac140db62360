"""PID control of three lags.

After Hast, Astrom, Bernhardsson and Boyd, "PID design by convex-concave optimization".
"""

import ctrlbmi as cb

G = cb.tf(1, [1, 1]) ** 3

design = cb.pidtune(G, cb.PID(tf=0.01), Ms=1.4)
print(design)
design.plot().savefig("three_lags.png")
