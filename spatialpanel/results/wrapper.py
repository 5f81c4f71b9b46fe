"""The statsmodels wrapper that puts labels on a result's arrays."""

from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

from spatialpanel.storage import files


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels ``params``, ``bse``, ``resid`` and the like, for arrays as for formulas."""

    def _by_row(self, values: Any) -> pd.Series | None:
        return None if values is None else pd.Series(values, self.model.data.row_labels)

    @property
    def resid(self) -> pd.Series | None:
        return self._by_row(self._results.resid)

    @property
    def fittedvalues(self) -> pd.Series | None:
        return self._by_row(self._results.fittedvalues)

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        names = self.params.index
        return pd.DataFrame(cov, names, names) if r_matrix is None and column is None else cov

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return pd.DataFrame(self._results.conf_int(alpha), self.params.index)

    def save(self, fname: Any, remove_data: bool = False, *, overwrite: bool = False) -> None:
        self._results.save(fname, remove_data, overwrite=overwrite)

    load = staticmethod(files.load)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        layout = self._state.layout
        return (
            f"<{type(self.model).__name__} results for {layout.outcome}: "
            f"{layout.structure.effects.key} effects, {layout.nobs:,} rows, llf {self.llf:.3f}>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
