"""Fit doctor visits in the RAND health insurance experiment, print the summary, save the plot."""

from pathlib import Path

import matplotlib
import statsmodels.api as sm

import sbgam

matplotlib.use("agg")  # the figure goes to a file, so no display is needed

data = sm.datasets.randhie.load_pandas().data
results = sbgam.gam(
    "mdvis ~ s(disea) + s(lpi) + s(fmde) + idp + physlm", data, family=sm.families.Poisson()
).fit(scale="X2")
print(results.summary())

path = Path("demo.png").resolve()
results.plot().savefig(path, dpi=150)
print(f"\nThe plot of the curves is in {path}")
