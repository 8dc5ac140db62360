"""The time and the proved value of robust designs, over several seeds, on one core."""

from benchmark_tuning import HEADER, row
from report import table

JOBS = {
    "Two masses, any spring, order 3": ("uncertain_spring", "design", 0.84),
    "ACC benchmark, any spring": ("acc_benchmark", "design", 0.33),
}

table("robust", HEADER, (row(job, *each, range(3)) for job, each in JOBS.items()))
