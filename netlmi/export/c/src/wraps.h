/* Detects when the innovation of a reading that wraps may be wrong by whole turns. */
#pragma once

#include "error_bound.h"
#include "tracked_error.h"
#include "validator.h"

#if HAS_WRAPS
/* Test a new sample that wraps. Its innovation has this variance, plus `excess`. For the Kalman
 * filter, it was applied as sample `index` of the checkpoint `cell`. */
LOCAL void check_wrap(runtime *self, sample *measured, real variance, real excess, int32_t cell,
                      int32_t index)
{
    const int32_t sensor = measured->sensor;
    const real wrap_period = wrap_periods[sensor];
    const int64_t silence = measured->timestamp - self->monitor.previous_timestamps[sensor];
    bool is_ambiguous = false;
    if (silence > 0) self->monitor.previous_timestamps[sensor] = measured->timestamp;
    /* In a silence of k periods, coloured signals can have k times the variance of white ones. */
    if (IS_WHITE) variance *= max_real((real)silence, MIN_WHITE_SIGMAS * MIN_WHITE_SIGMAS);
#if HAS_ERROR_BOUND
    if (self->bound.is_on) {
        real row[N];
        const int64_t time = IS_KALMAN ? measured->timestamp : self->bound.time;
        sample *applied = measured;
#if IS_KALMAN
        applied = &self->estimator.checkpoints[cell].samples[index];
#endif
        get_sample_row(measured, row);
        const real limit = evaluate_bound(self, row, time, cell, index);
        is_ambiguous = limit + compute_noise_size(measured) > wrap_period / 2;
        applied->is_ambiguous = is_ambiguous && !is_counter[sensor];
    }
#endif
    (void)cell;
    (void)index;
    const real size = sqrt_real(variance) + sqrt_real(excess);
    if (2 * size > wrap_period - abs_real(measured->innovation)) is_ambiguous = true;
    if (is_ambiguous && is_counter[sensor]) {
        self->monitor.ambiguous_timestamps[sensor] = measured->timestamp;
        add_fault(self, NETLMI_FAULT_WRAP, sensor);
    }
}

/* Clear the counters that this later sample of another sensor confirms. */
LOCAL void resolve_wraps(runtime *self, const sample *witness)
{
    tracked_error *inferred = &self->monitor.inferred;
    const real limit = UNEXPLAINED_NIS * innovation_variances[witness->sensor];
    if (!self->validator.has_faults || witness->innovation * witness->innovation > limit) return;
    for (int32_t counter = 0; counter < SENSORS; counter++) {
        if (!(self->validator.sensors[counter].faults & NETLMI_FAULT_WRAP)) continue;
        if (!is_witness[counter][witness->sensor]) continue;
        if (witness->timestamp <= self->monitor.ambiguous_timestamps[counter]) continue;
        clear_fault(self, NETLMI_FAULT_WRAP, counter);
        if (!inferred->is_reported) continue;
        add_cause(inferred, NETLMI_FAULT_WRAP, OF_SENSOR(counter), get_time(self), NEVER);
    }
}
#endif
