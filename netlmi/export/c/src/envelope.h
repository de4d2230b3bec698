/* Tests the estimate and the known inputs against the envelope that the tolerances assume, and
 * against the magnitudes that single precision can hold. */
#pragma once

#include "inputs.h"

/* The largest signal over its limit, less 1. `weights` holds the inverses of the limits. */
INLINE real compute_excess(const runtime *self, const real *weights)
{
    real ratio = 0;
    for (int32_t k = 0; k < STATES; k++) ratio = max_real(ratio, abs_real(self->state[k]) * weights[k]);
    for (int32_t k = 0; k < INPUTS; k++) {
        const real input = get_input(self, VALUES, get_time(self) - 1, k);
        ratio = max_real(ratio, abs_real(input) * weights[STATES + k]);
    }
    return ratio - 1;
}

/* Return the faults of these two tests. An excess over the envelope decays as an error does. */
INLINE uint32_t check_magnitudes(runtime *self)
{
    uint32_t faults = 0;
    if (HAS_PRECISION_LIMITS && compute_excess(self, precision_weights) > 0) {
        faults |= NETLMI_FAULT_PRECISION;
    }
    if (HAS_ENVELOPE && get_time(self)) {
        real *excess = &self->monitor.envelope_excess;
        real present = min_real(compute_excess(self, envelope_weights), MAX_EXCESS);
        if (!are_finite(self->state, STATES)) present = MAX_EXCESS;
        *excess = max_real(present, *excess > NEGLIGIBLE_EXCESS ? *excess * EXCESS_DECAY_RATE : 0);
        if (present > 0 || *excess > NEGLIGIBLE_EXCESS) faults |= NETLMI_FAULT_ENVELOPE;
    }
    return faults;
}
