"""The table of variance methods, and the rules for when each applies."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from survey_ext._arrays.types import Floats, Sparse
from survey_ext._design.settings import DesignSettings
from survey_ext._errors import SurveyError, check_choice, suggest
from survey_ext._frames.checks import flag
from survey_ext._replication import BUILT_SCHEMES, Published, Scheme
from survey_ext._results.source import Request
from survey_ext._variance import linearization, lu_gelman, valliant
from survey_ext._variance.measured import Measured
from survey_ext._variance.replicates import replicate_df, replicate_variance
from survey_ext._variance.small_sample import corrected_df

_ANY_DESIGN: dict[str, Callable[..., Floats]] = {
    "delta": linearization.delta,
    "fixed_weights": linearization.fixed_weights,
}
_ON_RESIDUALS: dict[str, Callable[..., Floats]] = {
    "residual": valliant.residual,
    "jackknife_linearization": valliant.jackknife_linearization,
    "leverage": valliant.leverage,
}
_SINGLE_STAGE: dict[str, Callable[..., Floats]] = {
    "decomposition": lu_gelman.decomposition,
    "conditional": lu_gelman.conditional,
    "srs": lu_gelman.srs,
    "kish": lu_gelman.kish,
    "inverse_probability": lu_gelman.inverse_probability,
    "naive": valliant.naive,
    **_ON_RESIDUALS,
}
_FORMULAS = _ANY_DESIGN | _SINGLE_STAGE
_SCHEMES = {scheme.verb: scheme for scheme in BUILT_SCHEMES}
NAMES = (*_FORMULAS, *_SCHEMES, "replicates")
_QUICK_JACKKNIFE = 300_000_000  # units × atoms, past which compare_se does not wait for it


@dataclass(frozen=True)
class Method:
    """A request, settled."""

    description: str
    variance: Callable[[Measured, bool], Floats]
    df: Callable[[Measured, Sparse | None], Floats]
    key: Any


def declared_scheme(measured: Measured) -> Scheme | None:
    schemes = {piece.scheme for piece in measured.pieces} - {None}
    if len(schemes) > 1:
        raise SurveyError(
            "These estimates are from one sample but declare different replicates. Name a method in se()."
        )
    return schemes.pop() if schemes else None


def settle(measured: Measured, request: Request) -> Method:
    name, options = request.method, request.options
    if name is not None:
        check_choice("se", "method", name, NAMES)
    if name in (None, "replicates") or (name in _SCHEMES and not options):
        declared = declared_scheme(measured)
        if declared is not None and name in (None, "replicates", declared.verb, getattr(declared, "kind", None)):
            check_options(declared.verb, options, () if isinstance(declared, Published) else _options(type(declared)))
            return _by_replicates(replace(declared, **options))  # type: ignore[type-var]
        if name == "replicates":
            raise SurveyError(
                'se: method="replicates" needs a declared scheme. Call jackknife(), bootstrap(), brr() or '
                "use_replicates()."
            )
    name = name or "delta"
    if reason := objection(measured, name):
        raise SurveyError(f"The method {name!r} does not apply: {reason}")
    if name in _SCHEMES:
        check_options(name, options, _options(_SCHEMES[name]))
        return _by_replicates(_SCHEMES[name](**options))
    check_options(name, options, _options(_FORMULAS[name]))
    description = "delta method" if name == "delta" else name.replace("_", " ")
    df: Callable[[Measured, Sparse | None], Floats] = Measured.design_df
    if flag(options.get("small_sample", False), "se", "small_sample"):
        description, df = "delta method, corrected for a small sample", corrected_df
    return Method(description, partial(_FORMULAS[name], **options), df, (name, repr(sorted(options.items()))))


def _by_replicates(scheme: Scheme) -> Method:
    return Method(
        scheme.describe(), partial(replicate_variance, scheme=scheme), partial(replicate_df, scheme=scheme), scheme
    )


@cache
def _options(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(name for name, p in inspect.signature(function).parameters.items() if p.default is not p.empty)


def check_options(method: str, options: Mapping[str, Any], valid: tuple[str, ...]) -> None:
    for option in options:
        if option not in valid:
            hint = suggest(option, valid) if valid else "It has none; name the method that has it with method=."
            raise SurveyError(f"se: the method {method!r} has no option {option!r}. {hint}")


def published_objection(settings: DesignSettings, schemes: Sequence[Scheme | None]) -> str | None:
    if settings.strata or settings.cluster or not any(isinstance(scheme, Published) for scheme in schemes):
        return None
    return (
        "only the published replicate weights know this sample's strata and clusters. "
        "Use se(), or declare those in design()."
    )


def objection(measured: Measured, name: str) -> str | None:
    """The assumption of a method that the design breaks."""
    settings = measured.design.settings
    if name not in ("srs", "kish") and (reason := published_objection(settings, [p.scheme for p in measured.pieces])):
        return reason
    if name in _SINGLE_STAGE and measured.design.clustered:
        return (
            f"it is a formula for single-stage samples, and this one has clusters ({settings.cluster[0]!r}). "
            'Use "delta" or replicates.'
        )
    return None


def applicable(measured: Measured) -> list[str]:
    """The methods that apply, the default first."""
    declared, stage = declared_scheme(measured), measured.design.first
    chains = [piece.sample.chain for piece in measured.pieces]
    names = list(_FORMULAS if measured.one_sample else _ANY_DESIGN)
    if valliant.last_calibration(chains[0]) is None:
        names = [name for name in names if name not in _ON_RESIDUALS]
    if "conditional" in names and not lu_gelman.has_repeats(measured):
        names.remove("conditional")
    if stage.size * max(chain.atoms.size for chain in chains) <= _QUICK_JACKKNIFE:
        names.append("jackknife")
    names += ["bootstrap", "brr"] if (stage.whole | (stage.strata.counts <= 2)).all() else ["bootstrap"]
    first = [] if declared is None else ["replicates" if isinstance(declared, Published) else declared.verb]
    return list(dict.fromkeys(first + [name for name in names if objection(measured, name) is None]))
