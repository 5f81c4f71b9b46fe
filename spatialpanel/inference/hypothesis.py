"""The object that every hypothesis test returns."""

import html
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.numerics.roots import square_roots


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test. Like statsmodels' tests, it unpacks to statistic, pvalue and df.

    Attributes
    ----------
    name, null : str
        The test, and its null hypothesis in words.
    statistic, pvalue : float
        The statistic, and the probability of one as extreme under the null.
    df : float or None
        The degrees of freedom, where the reference distribution has them.
    method : str
        How the p-value was obtained.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: float | None
    method: str

    def __iter__(self) -> Iterator[float | None]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, position: int) -> float | None:
        return tuple(self)[position]

    def _lines(self) -> list[tuple[str, str]]:
        return [
            ("Null", self.null),
            ("Statistic", f"{self.statistic:.4f}"),
            *([] if self.df is None else [("df", f"{self.df:g}")]),
            ("p-value", f"{self.pvalue:.4f} ({self.method})"),
        ]

    def __repr__(self) -> str:
        return "\n".join([self.name, *(f"  {key + ':':<11}{text}" for key, text in self._lines())])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{key}</th><td>{html.escape(text)}</td></tr>" for key, text in self._lines()
        )
        return f"<table><caption>{html.escape(self.name)}</caption>{rows}</table>"


def upper_tail(statistic: float, draws: Array) -> float:
    """The Monte Carlo p-value, which counts the sample as one of the draws."""
    return float((1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws)))


def degrees_of_freedom(least: float, variances: Array, precise: Array, most: int) -> Array:
    """Satterthwaite's, for variances of which all but the ``precise`` parts have the ``least``."""
    noisy = 1 - precise / np.where(variances > 0, variances, np.inf)
    return least / np.clip(noisy, (least / max(most, least)) ** 0.5, 1) ** 2


def wald_pvalue(statistic: float, df: float, error_df: float | None) -> float:
    """From the chi-squared law, or from the F law if the covariance has finite ``error_df``."""
    if error_df is None or np.isinf(error_df):
        return float(stats.chi2.sf(statistic, df))
    return float(stats.f.sf(statistic / df, df, error_df))


def wald_method(error_df: float | None) -> str:
    """The name of the law that ``wald_pvalue`` uses."""
    if error_df is None or np.isinf(error_df):
        return "chi-squared"
    return f"F, with {error_df:.0f} df for the error"


def working_weights(cov: Array, working: Array) -> tuple[Array, float]:
    """The weights of a Wald statistic and its df, where ``cov`` is too noisy to be inverted.

    The ``working`` covariance weighs the estimates, and ``cov`` gives the scale and the degrees of
    freedom of that quadratic form (Rao and Scott, 1984). For one estimate it is the usual test.
    """
    scale = np.outer(*[np.maximum(working.diagonal(), 1e-300) ** -0.5] * 2)
    inverse = np.linalg.pinv(working * scale, 1e-10, hermitian=True) * scale
    ratio = inverse @ cov
    df = float(np.trace(ratio) ** 2 / np.vdot(ratio, ratio.T))
    return inverse * df / np.trace(ratio), round(df, 10)


def wald_statistic(values: Array, cov: Array, working: Array | None) -> tuple[float, float]:
    """The chi-squared statistic that the ``values`` are all zero, and its df."""
    if working is None:
        if not np.isfinite(cov).all() or len(square_roots(cov)[1]) == len(values):
            return float(values @ np.linalg.solve(cov, values)), len(values)
        working = np.diag(cov.diagonal())  # too few clusters or periods leave no inverse
    weights, df = working_weights(cov, working)
    return float(values @ weights @ values), df
