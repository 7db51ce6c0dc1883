"""All that a user asked of a fit, as one record. The containers of `fit_each` only fill it in."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any

from .._problems.options import Options
from .._sparse.solver import Sparse
from . import scipy_calls
from .matching import by_parameter, in_units, matched
from .parameters import declared_names
from .predictors import mapped
from .reading import labels_of

# The fields that hold arrays. The first that is committed to a device decides where a fit runs.
DATA = ("ydata", "xdata", "p0", "sigma", "sigma_x", "bounds", "fixed", "real")
_CHOICES = {"nan_policy": (None, "raise", "omit"), "estimator": ("least_squares", "poisson")}


@dataclass(frozen=True)
class Request:
    """Most fields are the arguments of `curve_fit`."""

    f: Callable[..., Any]
    xdata: Any
    ydata: Any
    options: Options
    scipy_method: str | None
    p0: Any = None
    sigma: Any = None
    sigma_x: Any = None
    bounds: Any = None
    fixed: Any = None
    eq: Callable[..., Any] | None = None
    ineq: Callable[..., Any] | None = None
    absolute_sigma: bool = False
    check_finite: bool | None = None
    nan_policy: str | None = None
    starts: int | None = None
    loss: Any = "linear"
    f_scale: Any = 1.0
    estimator: str = "least_squares"
    intervals: float | None = None
    col_deriv: bool = False
    real: Any = None  # which points aren't padding; None if none is

    @classmethod
    def of(cls, **keywords: Any) -> "Request":
        """Checked, with the errors in the units of their data, and the parameters in order."""
        method = keywords.get("method")
        own = {field.name: keywords[field.name] for field in fields(cls) if field.name in keywords}
        options = scipy_calls.as_options(keywords)
        if own.get("sigma_x") is not None and isinstance(options.linear_solver, Sparse):
            options = replace(options, linear_solver=None)  # The moves of x aren't unknowns.
        r = cls(**own, options=options, scipy_method=method if isinstance(method, str) else None)
        r._check()

        def named(name: str, given: Any) -> Any:
            return by_parameter(name, given, declared_names(r.f)) if labels_of(given) else given

        is_pair = isinstance(r.bounds, list | tuple)
        bounds = [named("bounds", side) for side in r.bounds] if is_pair else r.bounds
        r = replace(r, p0=named("p0", r.p0), fixed=named("fixed", r.fixed), bounds=bounds)
        sigma = in_units("sigma", r.sigma, r.ydata)
        return replace(r, sigma=sigma, sigma_x=in_units("sigma_x", r.sigma_x, r.xdata))

    def _check(self) -> None:
        for name, allowed in _CHOICES.items():
            if (value := getattr(self, name)) not in allowed:
                raise ValueError(f"`{name}` must be one of {allowed}, got {value!r}.")
        if self.is_poisson and (self.sigma is not None or self.loss != "linear"):
            raise ValueError("Counts have their own weights. Leave out `sigma` and `loss`.")
        if not (isinstance(self.loss, str) or callable(self.loss)) or isinstance(
            self.f_scale, dict | list | tuple
        ):
            raise ValueError(
                "A fit takes one `loss`, a name or a function, and a scalar `f_scale`."
            )
        if self.is_constrained and self.sigma_x is not None:
            raise ValueError("`sigma_x` can't be combined with `eq` or `ineq`. Leave one out.")
        level = self.intervals
        if level is not None and not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(
                f"`intervals` must be a Python number between 0 and 1, such as 0.95, got {level!r}."
            )

    @property
    def is_poisson(self) -> bool:
        return self.estimator == "poisson"

    @property
    def is_constrained(self) -> bool:
        return self.eq is not None or self.ineq is not None

    @property
    def arrays(self) -> list[Any]:
        return [getattr(self, name) for name in DATA]

    def mapped(
        self, function: Callable[[str, Any], Any], kind: Any, names: Any = DATA
    ) -> "Request":
        """With `function(name, leaf)` for each leaf of one kind in these fields."""
        return replace(
            self, **{n: mapped(partial(function, n), getattr(self, n), kind) for n in names}
        )

    def matched(self) -> "Request":
        """For a `ydata` that is one curve."""
        x, sigma, sigma_x = matched(self.xdata, self.ydata, self.sigma, self.sigma_x)
        return replace(self, xdata=x, sigma=sigma, sigma_x=sigma_x)
