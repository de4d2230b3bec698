"""Self-contained statements of a bank's bounds, for exported code and for JSON output."""

from netlmi.bank.assumptions import (
    describe_deadband_assumption,
    describe_feedthrough,
    describe_fractional_delays,
    describe_outage_frequency,
    describe_std_scope,
    describe_zero_order_hold,
    format_interpolation_error,
)
from netlmi.bank.links import compute_mean_time_between_outages
from netlmi.bank.parts.frame import Frame
from netlmi.bank.record import Record
from netlmi.core.formatting import format_upper_bound


def describe_guarantee(bank: Record) -> str:
    """Describe each bound of `bank` in one paragraph that includes its assumptions.

    The text contains no user-defined names, so it is safe in a comment of any language.
    """
    paragraphs = []
    if bank.std is not None:
        paragraphs.append(describe_std_guarantee(bank))
    if bank.has_rms:
        paragraphs.append(_describe_rms_guarantee(bank))
    return "\n\n".join(paragraphs)


def _describe_rms_guarantee(bank: Record) -> str:
    if bank.guaranteed:
        claim = (
            f"The long-run RMS of the output error, over all periods, is at most "
            f"{format_upper_bound(bank.rms)} for {bank.design.describe_traffic()} and for biased, "
            f"coloured or adversarial signals, if {_describe_model_assumption(bank)}, each "
            "disturbance stays within its RMS, and each noise stays within its RMS when "
            f"{bank.design.describe_noise_weight()}."
        )
    else:
        claim = (
            f"{format_upper_bound(bank.rms)} is the paper's tuning index, not a bound: "
            "real errors can be larger. The certificate proves that the error is stable. "
            "For a bound, design with the criterion 'guaranteed'."
        )
    return " ".join([claim, *_list_common_assumptions(bank)])


def _describe_model_assumption(bank: Record) -> str:
    if bank.tolerances is None:
        return "the model and the delays are exact"
    return (
        "each parameter stays within its tolerance (it may vary in time), the true states and "
        "inputs stay within the envelope, the model is otherwise exact, the delays are exact"
    )


def describe_std_guarantee(bank: Record) -> str:
    """Describe `bank.std`, which must not be None, in one paragraph with its assumptions."""
    assert bank.std is not None
    sentences = [
        "The standard deviation of the output error, in every period after the initial transient, "
        f"is at most {format_upper_bound(bank.std)} for {bank.design.describe_traffic()}"
        ", if the model and the delays are exact, no sample is used twice, and all "
        "noises and disturbances are white, zero-mean, uncorrelated, independent of the traffic "
        "and within their RMS."
    ]
    if bank.tolerances is not None:
        sentences.append(describe_std_scope(bank))
    return " ".join([*sentences, *_list_common_assumptions(bank)])


def _list_common_assumptions(bank: Record) -> list[str]:
    """List the assumptions on sampling and on the readings, which all bounds of `bank` share."""
    frame = bank.frame or Frame.neutral(bank.model)
    sentences = describe_zero_order_hold(bank)
    if (table := bank.scheduling) is not None:
        ranges = ", ".join(f"{low:.12g}..{high:.12g}" for low, high in table.design_range.tolist())
        sentences.append(
            "The scheduling variables must be measured exactly, be constant over each period, and "
            f"stay within the design range ({ranges}), where they may change arbitrarily fast. The "
            "disturbances and noises must cover the table's interpolation error, found to be "
            f"{format_interpolation_error(table)} of a matrix entry."
        )
    if (seconds := compute_mean_time_between_outages(bank)) is not None:
        sentences.append(
            "This holds between the outages of the lossy links, once the fault traffic has "
            f"cleared. With the specified loss statistics, {describe_outage_frequency(seconds)}."
        )
    if bank.deadbands is not None:
        sentences.append(describe_deadband_assumption(bank))
    if frame.turn.any():
        sentences.append("A wrapped reading must stay within half a turn of its prediction.")
    if frame.drops_readings:
        sentences.append("A sample that is dropped as invalid counts as lost.")
    if frame.mixes_noises:
        sentences.append("The noises here are the residuals after each packet is decorrelated.")
    return [*sentences, *describe_feedthrough(frame), describe_fractional_delays(bank)]
