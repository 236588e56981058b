"""Fit the carbon dioxide record of Mauna Loa, print the summary, and save the plot."""

from pathlib import Path

import matplotlib
import statsmodels.api as sm

import sbgam

matplotlib.use("agg")  # the figure goes to a file, so no display is needed

data = sm.datasets.co2.load_pandas().data.reset_index(names="date")
data["day"] = data["date"].dt.day_of_year
formula = "co2 ~ s(date) + s(day, period=365.25)"
results = sbgam.gam(formula, data, errors=sbgam.AR1("date")).fit()
print(results.summary())

path = Path("demo.png").resolve()
results.plot().savefig(path, dpi=150)
print(f"\nThe plot of the curves is in {path}")
