/* The samples that wait for a stored gain: a slot for each sensor, and those that came early. */
#pragma once

#include "validator.h"

#if IS_SCHEDULED
#define DROP(sensor, reason) (UNCOUNT(sensor, pending), COUNT(sensor, reason))

/* Of two samples for one slot, the newer is retained, or else the first. */
INLINE void enter_slot(runtime *self, const sample *measured)
{
    sample *slot = &self->estimator.slots[measured->sensor];
    if (slot->is_present) DROP(measured->sensor, superseded);
    if (!slot->is_present || measured->delay < slot->delay) *slot = *measured;
}

INLINE void add_pending(runtime *self, const sample *measured)
{
    COUNT(measured->sensor, pending);
#if HAS_EARLY_DELAYS
    if (delay_ranks[measured->sensor][measured->delay] == NONE) {
        const int32_t cell = find_ring_cell(measured->sensor, measured->timestamp);
        if (self->estimator.early[cell].is_present) {
            DROP(measured->sensor, superseded);
            return;
        }
        self->estimator.early[cell].value = measured->value;
        self->estimator.early[cell].fraction = measured->fraction;
        self->estimator.early[cell].noise_rms = measured->noise_rms;
        self->estimator.early[cell].input_error = measured->input_error;
        self->estimator.early[cell].is_irregular = measured->is_irregular;
        self->estimator.early[cell].is_present = true;
        self->estimator.early_count++;
        return;
    }
#endif
    enter_slot(self, measured);
}

/* Let one period pass. */
LOCAL void advance_pending(runtime *self)
{
    for (int32_t i = 0; i < SENSORS; i++) {
        sample *slot = &self->estimator.slots[i];
        if (!slot->is_present) continue;
        slot->is_held = true;
        if (slot->delay++ < max_delays[i]) continue;
        slot->is_present = false;
        DROP(i, too_old);
    }
#if HAS_EARLY_DELAYS
    for (int32_t i = 0; self->estimator.early_count && i < SENSORS; i++) {
        for (int32_t delay = max_delays[i]; delay > 0; delay--) {
            const int32_t cell = find_ring_cell(i, get_time(self) - delay);
            if (!self->estimator.early[cell].is_present || delay_ranks[i][delay] == NONE) continue;
            const sample measured = {.timestamp = get_time(self) - delay,
                                     .sensor = i,
                                     .delay = delay,
                                     .fraction = self->estimator.early[cell].fraction,
                                     .value = self->estimator.early[cell].value,
                                     .noise_rms = self->estimator.early[cell].noise_rms,
                                     .input_error = self->estimator.early[cell].input_error,
                                     .is_irregular = self->estimator.early[cell].is_irregular,
                                     .is_present = true,
                                     .is_held = true};
            self->estimator.early[cell].is_present = false;
            self->estimator.early_count--;
            enter_slot(self, &measured);
        }
    }
#endif
}
#endif
