/* An estimator that holds its samples by timestamp. It has a checkpoint for each timestamp with
 * samples in the last WINDOW periods, in a ring and in a linked list. Older timestamps can no longer
 * change. That boundary is the horizon, where the records are reported. */
#pragma once

#include "gate.h"

#if !IS_SCHEDULED
typedef netlmi_private_checkpoint checkpoint;

/* The Kalman and the timer estimator each define these. */
LOCAL void finalize_checkpoint(runtime *self, int32_t cell);
LOCAL void restart_estimator(runtime *self);
#if IS_KALMAN
LOCAL void refilter(runtime *self, int32_t cell);
#endif

INLINE const real *get_estimate(const runtime *self) { return self->estimator.x; }

/* The cell of the timestamp `delay` periods ago. */
INLINE int32_t find_cell(const runtime *self, int32_t delay)
{
    const int32_t cell = self->estimator.present_cell - delay;
    return cell < 0 ? cell + BASE : cell;
}

LOCAL void clear_checkpoints(runtime *self)
{
    netlmi_private_estimator *estimator = &self->estimator;
    for (int32_t cell = 0; cell < BASE; cell++) estimator->checkpoints[cell].is_used = false;
    estimator->checkpoints[BASE].next = NONE;
    estimator->newest = estimator->last_valid = BASE;
}

/* Return the cell of the checkpoint `delay` periods ago, and insert it if there is none. */
LOCAL int32_t find_checkpoint(runtime *self, int32_t delay)
{
    netlmi_private_estimator *estimator = &self->estimator;
    checkpoint *all = estimator->checkpoints;
    const int32_t cell = find_cell(self, delay);
    const int64_t timestamp = get_time(self) - delay;
    int32_t previous = estimator->newest;
    if (all[cell].is_used) return cell;
    while (previous != BASE && all[previous].timestamp > timestamp) {
        if (estimator->last_valid == previous) estimator->last_valid = all[previous].previous;
        previous = all[previous].previous;
    }
    all[cell].timestamp = timestamp;
    all[cell].count = 0;
    all[cell].is_used = true;
    all[cell].previous = previous;
    all[cell].next = all[previous].next;
    all[previous].next = cell;
    if (all[cell].next == NONE) {
        estimator->newest = cell;
    } else {
        all[all[cell].next].previous = cell;
    }
    return cell;
}

/* The index of a sensor's sample in a checkpoint, or its count if there is none. */
INLINE int32_t find_sensor(const checkpoint *point, int32_t sensor)
{
    int32_t index = 0;
    while (index < point->count && point->samples[index].sensor != sensor) index++;
    return index;
}

/* Predict an estimate from the time `start` to `end`. */
LOCAL void predict_estimate(const runtime *self, int64_t start, int64_t end, real *x)
{
    int32_t periods = (int32_t)(end - start);
    if (IS_VARYING || INPUTS || periods == 1) {
        for (int64_t period = start; period < end; period++) predict_state(self, period, x);
        return;
    }
    while (periods) {
        real product[N];
        multiply_span(take_span(&periods), x, 0, product);
        copy_vector(product, x);
    }
}

/* Predict the filter of `source` to `timestamp`. `target` may be the same checkpoint. */
LOCAL void predict_checkpoint(const runtime *self, const checkpoint *source, int64_t timestamp,
                              checkpoint *target)
{
#if IS_KALMAN
    int32_t periods = (int32_t)(timestamp - source->timestamp);
    const factors *prior = &source->covariance;
    factors copy;
    if (!periods) target->covariance = *prior;
    while (periods) {
        if (prior == &target->covariance) {
            copy = *prior;
            prior = &copy;
        }
        predict_factors(self, timestamp, &periods, prior, &target->covariance);
        prior = &target->covariance;
    }
#endif
    copy_vector(source->x, target->x);
    predict_estimate(self, source->timestamp, timestamp, target->x);
    target->timestamp = timestamp;
}

LOCAL void advance_horizon(runtime *self, int64_t horizon)
{
    netlmi_private_estimator *estimator = &self->estimator;
    checkpoint *base = &estimator->checkpoints[BASE];
    const int32_t cell = base->next;
    if (is_tracking(self) && horizon) track_prediction(self, horizon - 1);
    if (cell == NONE || estimator->checkpoints[cell].timestamp != horizon) {
        if (horizon - base->timestamp >= MAX_IDLE_PERIODS) predict_checkpoint(self, base, horizon, base);
        return;
    }
    checkpoint *oldest = &estimator->checkpoints[cell];
    finalize_checkpoint(self, cell);
#if IS_KALMAN
    base->covariance = oldest->covariance;
#endif
    copy_vector(oldest->x, base->x);
    base->timestamp = horizon;
    base->next = oldest->next;
    oldest->is_used = false;
    if (estimator->last_valid == cell) estimator->last_valid = BASE;
    if (oldest->next == NONE) {
        estimator->newest = BASE;
    } else {
        estimator->checkpoints[oldest->next].previous = BASE;
    }
}

/* End the run, and report all remaining records. */
LOCAL void flush_estimator(runtime *self)
{
    const int64_t first = get_time(self) - WINDOW + 1;
    if (!IS_KALMAN) clear_checkpoints(self); /* the present estimate has not used them */
    for (int64_t horizon = first < 0 ? 0 : first; horizon <= get_time(self); horizon++) {
        advance_horizon(self, horizon);
    }
}

/* Whether a timed packet was applied as designed with the timestamp `delay` periods ago. */
LOCAL bool is_complete(const runtime *self, int32_t timer, int32_t delay)
{
    const checkpoint *point = &self->estimator.checkpoints[find_cell(self, delay)];
    int32_t count = 0;
    if (point->timestamp != get_time(self) - delay) return false;
    for (int32_t k = 0; k < point->count; k++) {
        count += timer_indices[point->samples[k].sensor] == timer && point->samples[k].is_designed;
    }
    return count == timer_sizes[timer];
}

/* For the structure horizon: the periods since each timed packet's last timestamp. */
INLINE void advance_packet_timers(runtime *self)
{
    bool has_expired = false;
    for (int32_t timer = 0; timer < TIMERS; timer++) {
        int32_t *value = &self->estimator.timers[timer];
        if (get_time(self) <= timer_lags[timer]) continue;
        *value = is_complete(self, timer, timer_lags[timer]) ? 0 : *value + (*value < INT32_MAX - 1);
        if (*value == timer_limits[timer]) has_expired = true;
        for (int32_t i = 0; *value >= timer_limits[timer] && i < SENSORS; i++) {
            if (timer_indices[i] == timer) report_overdue(self, OF_SENSOR(i));
        }
    }
    if (!has_expired) return;
    self->counters.missed_deadlines++;
    self->estimator.is_revoked = true;
}

/* For a scenario graph: the longest gap and each max_silence. */
INLINE void advance_silence_timers(runtime *self)
{
    const int64_t time = get_time(self);
    if (time - self->estimator.update_time >= MAX_GAP) report_overdue(self, UNNAMED);
    for (int32_t i = 0; i < SENSORS; i++) {
        const int64_t newest = self->validator.sensors[i].newest_timestamp;
        if (max_silences[i] && time - (newest > 0 ? newest : 0) >= max_silences[i] + max_delays[i]) {
            report_overdue(self, OF_SENSOR(i));
        }
    }
}

LOCAL void compute_present_state(runtime *self)
{
    const checkpoint *newest = &self->estimator.checkpoints[self->estimator.last_valid];
    copy_vector(newest->x, self->estimator.x);
    predict_estimate(self, newest->timestamp, get_time(self), self->estimator.x);
}

/* Update the public state, the certificate and the faults. */
INLINE void publish_estimate(runtime *self)
{
    real variances[OUTPUTS];
    copy_vector(self->estimator.x, self->state);
    if (HAS_OWN_COORDINATES) transform_vector(&to_user, self->state);
    if (HAS_STD_BOUND) compute_output_variances(self, variances);
    self->uncertified = self->estimator.is_revoked;
    if (IS_ONLINE) {
        self->uncertified = !HAS_STD_BOUND || self->counters.overflows || self->monitor.has_unknown_error;
        real total = 0;
        for (int32_t k = 0; HAS_STD_BOUND && k < OUTPUTS; k++) {
            total += variances[k];
            if (variances[k] > variance_bounds[k]) self->uncertified = true;
        }
        if (!is_finite(total) || total > variance_bounds[OUTPUTS]) self->uncertified = true;
    }
    end_period(self, HAS_STD_BOUND ? variances : NULL);
}

INLINE void begin_step(runtime *self)
{
    netlmi_private_estimator *estimator = &self->estimator;
    estimator->present_cell = estimator->present_cell == WINDOW ? 0 : estimator->present_cell + 1;
    estimator->is_corrected = false;
}

INLINE void end_step(runtime *self)
{
    netlmi_private_estimator *estimator = &self->estimator;
#if IS_KALMAN
    /* Carry the covariance to the present, since a varying plant has no table of spans. */
    if (IS_VARYING) refilter(self, find_checkpoint(self, 0));
#endif
    if (get_time(self) >= WINDOW) advance_horizon(self, get_time(self) - WINDOW);
    if (estimator->is_corrected) {
        self->counters.updates++;
        compute_present_state(self);
        if (!are_finite(estimator->x, N)) {
            estimator->is_revoked = true;
            report_overflow(self);
            restart_estimator(self);
            compute_present_state(self);
        }
    } else {
        predict_state(self, get_time(self) - 1, estimator->x);
    }
    if (TIMERS) {
        advance_packet_timers(self);
    } else {
        advance_silence_timers(self);
    }
    publish_estimate(self);
}

/* Start the buffer from the public state. */
LOCAL void start_buffer(runtime *self)
{
    clear_checkpoints(self);
    copy_vector(self->state, self->estimator.x);
    convert_from_user(self->estimator.x);
    copy_vector(self->estimator.x, self->estimator.checkpoints[BASE].x);
}
#endif
