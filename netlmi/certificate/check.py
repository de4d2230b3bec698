"""Verification of a bank's certificate, and recertification of rounded gains."""

from dataclasses import replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import GraphVariance, Settling, Variance
from netlmi.certificate import claims
from netlmi.certificate.dissipation import compute_edge_ratios
from netlmi.certificate.horizon import compute_horizon_ratios, compute_proved_horizon_std
from netlmi.certificate.premises import check_horizon_premises, check_premises
from netlmi.certificate.verdict import Verdict
from netlmi.core.arrays import Floats
from netlmi.errors import InputError, VerificationError
from netlmi.model.observability.unobservable import build_observable_bank
from netlmi.model.schedule import describe_edge

_ROUNDING_FACTOR = 1 - 1e-12  # Another machine may round a bound's last digits differently.
_INFLATION_FACTORS = (1.0, *(1 + 2.0**exponent for exponent in range(-24, 1)))


def verify(bank: Bank) -> Verdict:
    """Check every claim of a bank, for every scenario. No solver runs.

    The LMIs behind `rms`, `std` and `settling_periods` are rebuilt from the bank's numbers.
    The bank's model, traffic and frame must be those of its stored spec, and its `lower_bound`
    must not be above its bound. Whether the spec describes the real plant is for the user to judge.

    Parameters
    ----------
    bank : Bank
        The bank, as `netlmi.design` or `Bank.load` gives it.

    Returns
    -------
    Verdict
        The bounds that were proved, and the scenario with the least slack.

    Raises
    ------
    VerificationError
        If any claim is not proved. The message names the first such claim.

    Examples
    --------
    >>> import netlmi
    >>> verdict = netlmi.verify(netlmi.Bank.load("gainbanks/example1.h5"))
    >>> round(verdict.rms, 2), verdict.worst_ratio < 1
    (1.63, True)
    """
    from netlmi.certificate.stored_spec import check_stored_spec  # Imports the spec parser.

    verdict = check_proofs(bank)
    check_stored_spec(bank)
    _check_lower_bound(bank, verdict)
    return verdict


def check_proofs(bank: Bank) -> Verdict:
    """Verify the bounds of `bank` for its model and traffic, ignoring its stored spec."""
    match bank.design:
        case GraphDesign() as design:
            return _check_graph(bank, design)
        case HorizonDesign() as design:
            return _check_horizon(bank, design)


def _check_graph(full_bank: Bank, design: GraphDesign) -> Verdict:
    if full_bank.scheduling is not None:
        raise VerificationError("a bank with scheduling must have the structure horizon")
    check_premises(full_bank)
    bank = build_observable_bank(full_bank)
    rms = claims.compute_proved_rms(bank)
    _check_bound("rms", bank.rms, rms)
    ratios = _check_lmis(bank, claims.build_rms_inequality(bank), "certificate")
    std = None
    if design.variance is not None:
        inequality = claims.build_variance_inequality(bank, design.variance)
        ratios = np.maximum(ratios, _check_lmis(bank, inequality, "certificate of std"))
        std = _check_std(bank, design.variance, *claims.compute_proved_std(bank, design.variance))
    if bank.settling is not None:
        _check_settling(bank, bank.settling)
    worst_edge = int(np.argmax(ratios))
    return Verdict(
        bank=full_bank,
        rms=rms,
        worst_ratio=float(ratios[worst_edge]),
        worst_scenario=describe_edge(design.schedule, bank.model.sensors, worst_edge),
        std=std,
    )


def _check_horizon(bank: Bank, design: HorizonDesign) -> Verdict:
    check_horizon_premises(bank, design.horizon)
    ratios = compute_horizon_ratios(bank)
    failed_conditions = [name for ratio, name in ratios if not ratio < 1]
    if failed_conditions:
        raise VerificationError(
            f"the certificate fails in {len(failed_conditions):,} of its {len(ratios):,} "
            f"conditions. The first is {failed_conditions[0]}"
        )
    worst_ratio, worst_condition = max(ratios)
    if bank.variance is not None:
        std = _check_std(bank, bank.variance, *compute_proved_horizon_std(bank))
        return Verdict(
            bank=bank, rms=np.inf, worst_ratio=worst_ratio, worst_scenario=worst_condition, std=std
        )
    rms = claims.compute_proved_rms(bank)
    _check_bound("rms", bank.rms, rms)
    return Verdict(bank=bank, rms=rms, worst_ratio=worst_ratio, worst_scenario=worst_condition)


def _check_std(bank: Bank, proof: Variance, std: float, output_std: Floats) -> float:
    """Compare the bounds in `proof` with the proved `std` and `output_std`, and return `std`."""
    _check_bound("std", proof.std, std)
    for name, stated, proved in zip(bank.model.outputs, proof.output_std, output_std, strict=True):
        _check_bound(f"the std of {name}", stated, proved)
    return std


def _check_settling(bank: Bank, proof: Settling) -> None:
    ratios = _check_lmis(
        bank, claims.build_settling_inequality(bank, proof), "certificate of settling"
    )
    periods = claims.compute_proved_settling(bank, ratios * _ROUNDING_FACTOR)
    _check_bound("settling_periods", proof.periods, periods or np.inf)


def _check_bound(name: str, stated: float, proved: float) -> None:
    if not stated >= proved * _ROUNDING_FACTOR:
        raise VerificationError(
            f"the bank states {name} = {stated:.9g}, but proves only {proved:.9g}"
        )


def _check_lower_bound(bank: Bank, verdict: Verdict) -> None:
    """Require `bank.lower_bound` to lie between 0 and the objective that `verdict` proves."""
    proved_objective = verdict.rms if verdict.std is None else verdict.std
    if not 0 <= bank.lower_bound * _ROUNDING_FACTOR <= proved_objective:
        raise VerificationError(
            f"the bank states lower_bound = {bank.lower_bound:.9g}, but it must lie between 0 "
            f"and the proved {bank.certificate.traits.objective}, {proved_objective:.9g}"
        )


def _check_lmis(bank: Bank, inequality: claims.Inequality, name: str) -> Floats:
    """Return each edge's ratio for `inequality`. Raise VerificationError unless all are below 1."""
    ratios = compute_edge_ratios(bank, inequality)
    worst_edge = int(np.argmax(ratios))
    if not ratios[worst_edge] < 1:
        scenario = describe_edge(bank.graph_design.schedule, bank.model.sensors, worst_edge)
        raise VerificationError(
            f"the {name} fails in {np.sum(~(ratios < 1)):,} of {len(ratios):,} scenarios. "
            f"The worst is '{scenario}', with the ratio {ratios[worst_edge]:.9g}; "
            "it must be below 1"
        )
    return ratios


def certify_settling(bank: Bank, P: Floats, R: Floats) -> Bank:
    """Return `bank` with the settling time that `P` and `R` prove, or with none if they fail."""
    ratios = compute_edge_ratios(
        bank, claims.build_settling_inequality(bank, Settling(P, R, periods=0))
    )
    periods = claims.compute_proved_settling(bank, ratios)
    return bank.replace_parts(settling=None if periods is None else Settling(P, R, periods))


def recertify(bank: Bank, also: Model | None = None) -> Bank:
    """Prove slightly higher bounds for gains that have changed a little, as by rounding.

    Each bound is inflated by the least factor of 1, 1 + 2⁻²⁴, 1 + 2⁻²³, … 2 for which its LMIs
    hold again. No solver runs.

    Parameters
    ----------
    bank : Bank
        A bank with the changed gains, and the certificate of the original ones.
    also : Model, optional
        A second model that the bounds must hold for, such as the first in float32.

    Returns
    -------
    Bank
        The same gains with a certificate that passes `verify`.

    Raises
    ------
    VerificationError
        If no factor up to 2 is enough. A horizon bank stores no gains, and is only checked.
    InputError
        If `also` is given for a bank with scheduling variables, whose proof is for its table.
    """
    if also is not None and bank.scheduling is not None:
        raise InputError("also cannot go with a bank that has scheduling: its model is a table")
    if not isinstance(bank.design, GraphDesign):
        verify(bank)
        if also is not None:
            check_proofs(replace(bank, model=also))
        return bank
    check_premises(bank)
    models = [bank.model] if also is None else [bank.model, also]
    variance = bank.design.variance
    bank = _inflate_rms(bank, models)
    if variance is not None:
        bank = _inflate_std(bank, variance, models)
    if bank.settling is not None:
        bank = certify_settling(bank, bank.settling.P, bank.settling.R)
    verify(bank)
    if also is not None:
        _check_lmis(replace(bank, model=also), claims.build_rms_inequality(bank), "certificate")
    return bank


def _inflate_rms(bank: Bank, models: list[Model]) -> Bank:
    """Inflate the `rms` of `bank` until its LMIs hold for all `models`.

    P and R are multiplied by the factor and Γ by its square, which relaxes both sides of each LMI.
    """
    proof = bank.graph_design.certificate
    for factor in _INFLATION_FACTORS:
        inflated = replace(
            proof,
            P=proof.P * factor,
            R=proof.R * factor,
            gamma_v=proof.gamma_v * factor**2,
            gamma_w=proof.gamma_w * factor**2,
            gamma_old=proof.gamma_old * factor**2,
            rms=proof.rms * factor,
        )
        bank = bank.replace_parts(certificate=inflated)
        if _is_satisfied_by_all(bank, claims.build_rms_inequality(bank), models):
            break
    return bank


def _inflate_std(bank: Bank, proof: GraphVariance, models: list[Model]) -> Bank:
    """Inflate the `std` of `proof` until its LMIs hold for all `models`.

    The covariance bounds are multiplied by the factor, so their inverses P and R are divided by it.
    """
    for factor in _INFLATION_FACTORS:
        inflated = replace(proof, P=proof.P / factor, R=proof.R / factor)
        std, output_std = claims.compute_proved_std(build_observable_bank(bank), inflated)
        bank = bank.replace_parts(variance=replace(inflated, std=std, output_std=output_std))
        if _is_satisfied_by_all(bank, claims.build_variance_inequality(bank, inflated), models):
            break
    return bank


def _is_satisfied_by_all(bank: Bank, inequality: claims.Inequality, models: list[Model]) -> bool:
    return all(
        compute_edge_ratios(replace(bank, model=model), inequality).max() < 1 for model in models
    )
