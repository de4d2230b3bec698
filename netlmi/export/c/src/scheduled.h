/* The predictor with stored gains: predict, admit, select and correct. */
#pragma once

#include "covariance_bound.h"
#include "gain_table.h"
#include "gate.h"
#include "pending.h"

#if IS_SCHEDULED
INLINE const real *get_estimate(const runtime *self) { return self->state; }
LOCAL void start_estimator(runtime *self) { (void)self; }
LOCAL void flush_estimator(runtime *self) { (void)self; }

INLINE void begin_step(runtime *self)
{
    if (self->estimator.gap < INT32_MAX) self->estimator.gap++;
#if HAS_COVARIANCE_BOUND
    advance_covariance_bound(self);
#endif
    if (is_tracking(self)) track_prediction(self, get_time(self) - 1);
    predict_state(self, get_time(self) - 1, self->state);
#if HAS_ERROR_BOUND
    if (IS_SINGLE) update_peaks(self, self->state);
#endif
    if (self->counters.pending) advance_pending(self);
}

/* Set a sample's innovation, and the bound on its variance. */
INLINE void compare_with_state(const runtime *self, sample *measured)
{
    linearize(self, measured, measured->delay);
    compute_innovation(measured, multiply_sample_row(measured, self->state));
#if HAS_COVARIANCE_BOUND
    measured->variance = compute_innovation_variance(self, measured);
#endif
}

INLINE void add_samples(runtime *self, sample *samples, int32_t count)
{
    const bool is_overdue = self->estimator.gap > deadlines[self->estimator.node];
    for (int32_t size; count; samples += size, count -= size) {
        size = HAS_GATE ? group_by_packet(samples, count) : count;
        if (HAS_GATE) {
            for (int32_t k = 0; k < size; k++) compare_with_state(self, &samples[k]);
            if (!pass_gate(self, samples, size, is_overdue)) continue;
            apply_jumps(self, samples, size, self->state);
        }
        for (int32_t k = 0; k < size; k++) add_pending(self, &samples[k]);
    }
}

LOCAL void miss_deadline(runtime *self)
{
    netlmi_private_estimator *estimator = &self->estimator;
    self->counters.missed_deadlines++;
    self->uncertified = estimator->is_in_outage = true;
    for (int32_t i = 0; i < SENSORS; i++) {
        const bool is_silent = compute_silence_left(self, i) <= estimator->gap;
        if (is_silent && !estimator->slots[i].is_present) estimator->is_overdue[i] = true;
    }
}

/* The outage lasts until a designed update, and until each overdue sensor has been applied. */
LOCAL void report_outage(runtime *self, const correction *update)
{
    netlmi_private_estimator *estimator = &self->estimator;
    for (int32_t s = 0; s < update->count; s++) estimator->is_overdue[update->samples[s]->sensor] = false;
    estimator->is_in_outage = update->is_borrowed || !update->count;
    if (estimator->is_in_outage) report_overdue(self, UNNAMED);
    for (int32_t i = 0; i < SENSORS; i++) {
        if (!estimator->is_overdue[i]) continue;
        estimator->is_in_outage = true;
        report_overdue(self, OF_SENSOR(i));
    }
}

INLINE void apply_update(runtime *self, int32_t pattern, int32_t move, bool is_borrowed)
{
    netlmi_private_estimator *estimator = &self->estimator;
    const int32_t edge = NEEDS_EDGES ? find_edge(self, move, pattern) : 0;
    const int32_t set = LOOK_UP(SET_STORAGE, gain_sets, move, edge);
    const int32_t exit_class = LOOK_UP(CLASS_STORAGE, exit_classes, move, edge);
    real buffers[TERMS > 1 ? SENSORS : 1][N], x[N];
    correction update;
    update.count = 0;
    update.next_class = is_borrowed ? exit_class : NONE;
    update.is_borrowed = is_borrowed;
    copy_vector(self->state, x);
#if SENSORS <= 4
    UNROLL
#endif
    for (int32_t i = 0; i < SENSORS; i++) {
        sample *measured = &estimator->slots[i];
        if (!patterns[pattern][i]) continue;
        const real *gain = compute_gain(set, move, measured, buffers[TERMS > 1 ? i : 0]);
        measured->is_present = false;
        UNCOUNT(i, pending);
        if (measured->is_held) COUNT(i, held);
        count_applied(self, measured);
        compare_with_state(self, measured);
        add_vector(measured->innovation, gain, x);
        update.samples[update.count] = measured;
        update.gains[update.count++] = gain;
    }
    copy_vector(x, self->state);
    if (estimator->is_in_outage) report_outage(self, &update);
    check_samples(self, &update);
    if (is_tracking(self)) track_correction(self, &update);
    if (!are_finite(x, N)) {
        clear_bytes(self->state, sizeof self->state);
        self->uncertified = true;
        report_overflow(self);
    }
    estimator->node = HAS_NODES ? move_targets[move] : 0;
    estimator->exit_class = exit_class;
    estimator->gap = 0;
    self->counters.updates++;
}

INLINE void end_step(runtime *self)
{
    const int32_t gap = self->estimator.gap, deadline = deadlines[self->estimator.node];
    int32_t move = 0, pattern = self->counters.pending ? select_pattern(self, false, &move) : NONE;
    const bool is_undesigned = pattern == NONE && gap >= deadline;
    if (is_undesigned && gap == deadline) miss_deadline(self);
    if (is_undesigned && self->counters.pending) pattern = select_pattern(self, true, &move);
    if (pattern != NONE) {
        apply_update(self, pattern, move, is_undesigned);
    } else if (self->estimator.is_in_outage) {
        static const correction none;
        report_outage(self, &none);
    }
    end_period(self, NULL);
}
#endif
