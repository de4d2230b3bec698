/* The start of a run, from the public state and the initial conditions in predictor->start. */
#pragma once

#include "deadband.h"
#include "kalman_estimator.h"
#include "scheduled.h"
#include "timer_estimator.h"

#define MAX_INHERITED_VARIANCE ((real)1e30)

/* Add to the inferred error that of named states with these sizes, and of the delay line. */
LOCAL void add_initial_error(runtime *self, const real *sizes)
{
    for (int32_t j = 0; j < N; j++) {
        real column[N];
        build_error_column(self, sizes, j, column);
        if (multiply_vectors(column, column) > 0) add_to_error(&self->monitor.inferred, 1, column);
    }
}

LOCAL void start_monitor(runtime *self)
{
    const netlmi_private_start *start = &self->start;
    monitor_state *monitor = &self->monitor;
    real sizes[STATES];
    clear_bytes(monitor, sizeof *monitor);
    monitor->known.hold_until = monitor->inferred.hold_until = NEVER;
    monitor->known.reference_size = monitor->inferred.reference_size = get_infinity();
    monitor->outage_end = monitor->uncertainty_end = NEVER;
#if IS_VARYING
    for (int32_t v = 0; v < VARIABLES; v++) monitor->excursion_ends[v] = NEVER;
#endif
    monitor->growth = 1;
    monitor->is_active = true;
    if (!start->has_error_sizes && !start->has_variances) grant_grace(monitor);
    for (int32_t k = 0; k < STATES; k++) {
        sizes[k] = start->has_error_sizes ? start->error_sizes[k] : sqrt_real(start->variances[k]);
        if (monitor->is_guessed) sizes[k] = guessed_sizes[k] + (HAS_EXACT_COVARIANCE ? 0 : bias_rms[k]);
    }
    /* The Kalman filter's covariance starts from the variances, or else from the error's sizes. */
    if (!HAS_EXACT_COVARIANCE || start->has_error_sizes == start->has_variances) {
        add_initial_error(self, sizes);
    }
    for (int32_t j = 0; j < STATES; j++) {
        real state[STATES] = {0}, column[N];
        if (start->inherited_variances[j] == 0) continue;
        state[j] = 1;
        extend_state(state, column);
        project_error(column);
        add_to_error(&monitor->inferred, start->inherited_variances[j], column);
    }
    add_cause(&monitor->known, NETLMI_FAULT_STARTING, UNNAMED, 0, NEVER);
    add_cause(&monitor->inferred, NETLMI_FAULT_STARTING, UNNAMED, 0, NEVER);
    if (self->inputs.last_uncertain_period >= -HISTORY_PERIODS) {
        report_uncertain_inputs(self, NETLMI_FAULT_STARTING, UNNAMED);
    }
}

LOCAL void start_run(runtime *self)
{
    const netlmi_private_start *start = &self->start;
    self->is_started = true;
    for (int32_t k = STATES; k < N; k++) {
        self->state[k] = start->runs_backwards ? run_backwards(self, self->state, k)
                                               : multiply_row(&stationary, k, self->state);
    }
    for (int32_t i = 0; i < SENSORS; i++) {
        self->validator.sensors[i].newest_timestamp = NEVER;
#if HAS_GATE
        self->gate.outlier_counts[i] = start->distrusts_estimate ? MAX_OUTLIERS : 0;
#endif
#if HAS_DEADBANDS
        self->deadbands.channels[i].message_timestamp = NEVER;
#endif
    }
#if IS_VARYING
    start_dynamics(self);
#endif
    start_estimator(self);
#if HAS_ERROR_BOUND
    if (start->has_error_sizes) start_bound(self, start->error_sizes);
    if (IS_SINGLE) update_peaks(self, get_estimate(self));
#endif
    start_monitor(self);
#if IS_SCHEDULED
    end_period(self, NULL);
#else
    publish_estimate(self);
#endif
}

#if HAS_ERROR_BOUND
/* The present error bound along a row, which is overwritten. */
LOCAL real evaluate_present_bound(const runtime *self, real *row)
{
    const tracked_error *inferred = &self->monitor.inferred;
    int32_t cell = NONE, count = 0;
    if (!self->bound.is_on) return get_infinity();
    for (int32_t i = 0; HAS_WRAPS && i < SENSORS; i++) {
        if (self->validator.sensors[i].faults & NETLMI_FAULT_WRAP) return get_infinity();
        if (inferred->is_reported && has_cause(inferred, NETLMI_FAULT_WRAP, OF_SENSOR(i))) return get_infinity();
    }
#if IS_KALMAN
    cell = self->estimator.newest;
    count = self->estimator.checkpoints[cell].count;
#endif
    return evaluate_bound(self, row, get_time(self), cell, count);
}
#endif

/* End the run, and write its present error into the initial conditions of the next. */
LOCAL void carry_over_error(runtime *self, netlmi_private_start *next)
{
    const tracked_error *known = &self->monitor.known, *inferred = &self->monitor.inferred;
    real covariance[N][N] = {{0}};
#if HAS_ERROR_BOUND
    if (self->bound.is_on) next->has_error_sizes = true;
    for (int32_t k = 0; self->bound.is_on && k < STATES; k++) {
        real row[N] = {0};
        add_row(1, &state_rows, k, row);
        const real size = evaluate_present_bound(self, row) * (1 + self->monitor.envelope_excess);
        next->error_sizes[k] = max_real(size, max_real(next->error_sizes[k], bias_rms[k]));
        if (!is_finite(size)) next->has_error_sizes = false;
    }
#endif
    if (!is_bound_on(self) && (IS_KALMAN || HAS_COVARIANCE_BOUND)) {
        add_covariance(self, SAME_CLASS, 1, covariance);
    }
    flush_estimator(self);
    for (int32_t k = 0; k < STATES; k++) {
        real variance = covariance[k][k];
        if (known->is_tracked) variance += abs_real(known->T[k][k]);
        if (inferred->is_tracked) variance += abs_real(inferred->T[k][k]);
        next->inherited_variances[k] = min_real(replace_nan(variance), MAX_INHERITED_VARIANCE);
    }
}

/* Begin a run from these named states. With `keeps_inputs`, the predictor must be running. */
LOCAL void reset_run(runtime *self, const real *state, bool keeps_inputs, bool is_given)
{
    netlmi_private_start start = {{0}, {0}, {0}, HAS_INITIAL_ERROR, false, keeps_inputs, is_given};
    real copy[STATES]; /* state may be the predictor's own */
    bool is_continued = keeps_inputs;
    for (int32_t k = 0; k < STATES; k++) {
        copy[k] = state[k];
        start.error_sizes[k] = initial_error_sizes[k];
        is_continued = is_continued && state[k] == self->state[k];
    }
    if (is_continued) carry_over_error(self, &start);
    const int64_t last_uncertain = keeps_inputs ? self->inputs.last_uncertain_period : NEVER;
    const int64_t time = last_uncertain == NEVER ? 0 : get_time(self);
    clear_bytes(self, keeps_inputs ? offsetof(runtime, inputs) : sizeof *self);
    self->inputs.last_uncertain_period = last_uncertain - time;
    self->start = start;
    for (int32_t k = 0; k < STATES; k++) self->state[k] = copy[k];
    start_run(self);
}
