"""patsy and formulaic, for what only they do: read a formula's terms, and code its categories."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from spatialpanel._checks import Array
from spatialpanel.panel.formulas import lags

_MANY_ROWS = 10_000


@dataclass(frozen=True)
class Declared:
    """The values and the further arguments of ``C(...)``."""

    values: Any
    args: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Coded:
    """A formula's columns (rows, k), each term's names for them, and the factors' categories."""

    values: Array
    terms: dict[str, list[str]]
    levels: dict[str, list[Any]]


@contextmanager
def explained(text: str) -> Iterator[None]:
    """Make any error in a formula a ValueError that quotes it."""
    try:
        yield
    except Exception as error:  # a formula runs the user's code, which can raise anything
        cause = str(getattr(error, "message", error)).rstrip(".")  # without patsy's own copy
        message = f"The formula {text!r} cannot be evaluated: {cause}."
        raise ValueError(lags.shown(message)) from error


def _is_numbers(values: Any) -> bool:
    is_plain = type(values) in (np.ndarray, pd.Series) and values.ndim == 1
    return is_plain and values.dtype == np.float64 and len(values) > _MANY_ROWS


class Engine(ABC):
    """A term is the tuple of its factors' Python code, which is empty for the intercept."""

    def __init__(self, transforms: Mapping[str, Any]) -> None:
        def declare(values: Any, *args: Any, **options: Any) -> Declared:
            return Declared(values, args, options)

        declare.stands_for = self._declare = transforms["C"]  # type: ignore[attr-defined]
        self.transforms = {**transforms, "C": declare}
        del self.transforms["Q"]

    def terms(self, text: str) -> tuple[tuple[str, ...], ...]:
        """Those of a right-hand side."""
        with explained(text):
            return self._terms(text)

    @abstractmethod
    def _terms(self, text: str) -> tuple[tuple[str, ...], ...]: ...

    def coded(self, text: str, factors: Mapping[str, Any], n_rows: int) -> Coded:
        """The columns for these values of the factors."""
        terms = self.terms(text)
        if (
            factors
            and all(len(term) < 2 for term in terms)
            and all(map(_is_numbers, factors.values()))
        ):
            return self._side_by_side(text, factors, n_rows)
        given = {
            code: self._declare(one.values, *one.args, **one.options)
            if isinstance(one, Declared)
            else one
            for code, one in factors.items()
        }
        return self._coded(text, given, n_rows)

    def _side_by_side(self, text: str, factors: Mapping[str, Any], n_rows: int) -> Coded:
        """Plain numbers need only their names and their order, which two rows show."""
        marks = {code: np.full(2, k + 2.0) for k, code in enumerate(factors)}
        coded, columns = self._coded(text, marks, 2), [1.0, *factors.values()]
        values = np.empty((n_rows, coded.values.shape[1]), order="F")
        for column, mark in zip(values.T, coded.values[0]):
            column[:] = columns[round(mark) - 1]
        return replace(coded, values=values)

    @abstractmethod
    def _coded(self, text: str, factors: Mapping[str, Any], n_rows: int) -> Coded: ...


class Patsy(Engine):
    """statsmodels' default."""

    def __init__(self) -> None:
        super().__init__({name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__})

    def _terms(self, text: str) -> tuple[tuple[str, ...], ...]:
        return _patsy_terms(text)

    def _coded(self, text: str, factors: Mapping[str, Any], n_rows: int) -> Coded:
        terms = [patsy.Term(map(patsy.LookupFactor, codes)) for codes in self.terms(text)]
        data = factors or pd.DataFrame(index=range(n_rows))
        matrix = patsy.dmatrix(patsy.ModelDesc([], terms), data, 0, patsy.NAAction(NA_types=[]))
        info = matrix.design_info
        return Coded(
            np.asarray(matrix),
            {term: info.column_names[where] for term, where in info.term_name_slices.items()},
            {
                f.name(): list(own.categories)
                for f, own in info.factor_infos.items()
                if own.categories
            },
        )


@lru_cache(1024)
def _patsy_terms(text: str) -> tuple[tuple[str, ...], ...]:
    description = patsy.ModelDesc.from_formula(text)
    if description.lhs_termlist:
        raise ValueError("it has a ~ too many")
    return tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist)


class Formulaic(Engine):
    """statsmodels' other choice. The terms stay in the order written."""

    def __init__(self) -> None:
        import formulaic
        import formulaic.transforms

        self._library: Any = formulaic
        super().__init__(formulaic.transforms.TRANSFORMS)

    def _parsed(self, text: str) -> Any:
        return self._library.Formula(text, _ordering="none")

    @staticmethod
    def _code(factor: Any) -> str:
        is_quoted = factor.eval_method.value == "lookup" and not factor.expr.isidentifier()
        return f"`{factor.expr}`" if is_quoted else factor.expr

    def _terms(self, text: str) -> tuple[tuple[str, ...], ...]:
        return tuple(
            tuple(self._code(f) for f in term.factors if f.eval_method.value != "literal")
            for term in self._parsed(text)
        )

    def _coded(self, text: str, factors: Mapping[str, Any], n_rows: int) -> Coded:
        formula = self._parsed(text)
        codes: dict[str, str] = {}
        for factor in [factor for term in formula for factor in term.factors]:
            if factor.eval_method.value != "literal":
                codes.setdefault(factor.expr, self._code(factor))
                factor.eval_method = "lookup"
        context = {name: factors[code] for name, code in codes.items()}
        rows = pd.DataFrame({"`row`": range(n_rows)})
        matrix = formula.get_model_matrix(rows, context=context, na_action="ignore")
        spec, names = matrix.model_spec, list(matrix.model_spec.column_names)
        return Coded(
            np.asarray(matrix, float).reshape(n_rows, len(names)),
            {str(term): names[where] for term, where in spec.term_slices.items()},
            {
                codes[name]: list(state["categories"])
                for name, (_, state) in spec.encoder_state.items()
                if "categories" in state
            },
        )


@cache
def engine_named(name: str) -> Engine:
    """From statsmodels' option ``formula_engine``."""
    return Patsy() if name == "patsy" else Formulaic()
