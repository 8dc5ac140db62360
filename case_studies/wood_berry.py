"""Diagonal and full PID control of the Wood-Berry column, with its four delays.

From Boyd, Hast and Astrom, "MIMO PID tuning via iterated LMI restriction".
"""

import ctrlbmi as cb

gains = [[[12.8], [-18.9]], [[6.6], [-19.4]]]
lags = [[[16.7, 1], [21, 1]], [[10.9, 1], [14.2, 1]]]
G = cb.tf(gains, lags, delay=[[1, 3], [7, 3]])

limits = {"Ms": 1.4, "Mt": 1.4, "Mks": 0.7381}
diagonal = cb.pidtune(G, cb.PID(tf=0.3, diagonal=True), **limits)
design = cb.pidtune(G, cb.PID(tf=0.3), **limits)
print(diagonal, design, sep="\n")
design.plot().savefig("wood_berry.png")
