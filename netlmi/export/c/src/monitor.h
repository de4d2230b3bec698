/* The one rule for health: every tracked error is small beside the bank's bound.
 *     known:    the error of outages, fractional delays, stated noises and uncertain inputs;
 *     inferred: the initial error, and whatever is needed to explain a large innovation.
 * While both are negligible, the monitor only compares the innovations with thresholds. */
#pragma once

#include "envelope.h"
#include "wraps.h"

/* Then the estimator's covariance already holds outages, fractions and stated noises. */
#define HAS_EXACT_COVARIANCE (IS_WHITE && IS_KALMAN)
#define PROVISIONAL_PERIODS (IS_KALMAN ? WINDOW : 0)

typedef netlmi_private_monitor monitor_state;

INLINE bool is_bound_on(const runtime *self)
{
#if HAS_ERROR_BOUND
    return self->bound.is_on;
#else
    (void)self;
    return false;
#endif
}

/* Whether the estimator must report its predictions and corrections. */
INLINE bool is_tracking(const runtime *self) { return self->monitor.is_active || is_bound_on(self); }

/* The factor on a signal's variance that accounts for it being a bias. */
INLINE real compute_bias_weight(const monitor_state *monitor)
{
    return MEMORY + BIAS_WEIGHT * monitor->bias_periods;
}

/* The RMS that a sample's fraction and stated noise add to the designed noise. */
LOCAL real compute_extra_noise(const sample *measured)
{
    if (!measured->is_irregular || HAS_EXACT_COVARIANCE) return 0;
    const real designed = noise_rms[measured->sensor];
    /* Between two known periods too, a reading differs from the one that the gain is for. */
    const real offset = abs_real(measured->fraction) * GET_SAMPLE_TERM(measured, step_noise);
    const real motion = max_real(measured->interpolation_rms, offset);
    const real stated = measured->noise_rms;
    const real excess = max_real((stated - designed) * (stated + designed) + motion * motion, 0);
    if (IS_WHITE || excess == 0) return sqrt_real(excess);
    return excess / (sqrt_real(excess + designed * designed) + designed);
}

/* The variance of the part of a sample's noise that the bound does not cover. */
LOCAL real compute_tracked_noise(const runtime *self, const sample *measured)
{
    const real designed = noise_rms[measured->sensor] + tolerance_noise[measured->sensor];
    const real input_error = measured->input_error + measured->lag_input_error;
    const real weight = compute_bias_weight(&self->monitor);
    real extra = compute_extra_noise(measured);
    if (IS_WHITE) {
        const real variance = extra * extra > IGNORED_NOISE * designed * designed ? extra * extra : 0;
        return variance + weight * input_error * input_error;
    }
    if (get_time(self) <= self->monitor.outage_end) {
        extra += designed;
    } else if (2 * extra <= IGNORED_NOISE * designed) {
        extra = 0;
    }
    return weight * (extra + input_error) * (extra + input_error);
}

/* The variance of an innovation if no error were tracked. */
LOCAL real compute_nominal_variance(const sample *measured)
{
    const real variance = max_real(measured->variance, min_variances[measured->sensor]);
    const real extra = compute_extra_noise(measured) + measured->input_error + measured->lag_input_error;
    const real rounding = ROUNDING * measured->value;
    return variance + extra * extra + rounding * rounding;
}

/* The variance that the gate allows. A guessed or inferred error does not count. */
LOCAL real compute_gate_variance(const runtime *self, const sample *measured)
{
    const monitor_state *monitor = &self->monitor;
    real variance = IS_KALMAN && !HAS_TOLERANCES ? measured->variance : compute_nominal_variance(measured);
    variance += project_onto_innovation(&monitor->known, measured);
    if (!monitor->is_guessed && list_cause_kinds(&monitor->inferred) == NETLMI_FAULT_STARTING) {
        variance += project_onto_innovation(&monitor->inferred, measured);
    }
    return variance;
}

/* Add a sample, and return whether the sensor's sum is above its threshold. */
LOCAL bool update_cusum(runtime *self, int32_t sensor, real nis)
{
    const real total = self->monitor.cusums[sensor] + nis - ALLOWANCE;
    self->monitor.cusums[sensor] = total > 0 ? min_real(total, CUSUM_CEILING) : 0;
    if (total > CUSUM_THRESHOLD) return add_fault(self, NETLMI_FAULT_INCONSISTENT, sensor), true;
    clear_fault(self, NETLMI_FAULT_INCONSISTENT, sensor);
    return false;
}

/* Add a variance along the sample's row to the inferred error, in the sensor's error directions. */
LOCAL void enlarge_inferred_error(runtime *self, const sample *measured, real variance)
{
    const real norm = compute_direction_norm(measured);
    for (int32_t j = 0; j < STATES; j++) {
        real direction[N];
        scale_error_direction(measured, j, norm, direction);
        add_to_error(&self->monitor.inferred, variance, direction);
    }
    self->monitor.is_active = true;
}

/* Update the sensor's CUSUM, and enlarge the inferred error to explain the innovation. */
LOCAL void test_innovation(runtime *self, sample *measured)
{
    monitor_state *monitor = &self->monitor;
    tracked_error *known = &monitor->known, *inferred = &monitor->inferred;
    const int32_t sensor = measured->sensor, name = OF_SENSOR(sensor);
    const int64_t time = get_time(self);
    const bool has_uncertain_inputs = time <= monitor->uncertainty_end;
    if (measured->is_irregular && compute_tracked_noise(self, measured) > 0) {
        monitor->is_active = true;
        if (!known->is_reported && !has_uncertain_inputs) {
            add_cause(known, NETLMI_FAULT_TRAFFIC, name, time, NEVER);
        }
    }
    const real expected = compute_nominal_variance(measured) + project_onto_innovation(known, measured);
    const real explained = project_onto_innovation(inferred, measured);
    const real size = min_real(abs_real(measured->innovation), MAX_INNOVATION);
    const real unexplained = size * size - explained;
    bool is_unexplained = unexplained > UNEXPLAINED_NIS * expected;
    uint32_t cause = 0;
    if (measured->jump != 0) {
        cause = NETLMI_FAULT_REFUSED;
    } else if (!(is_unexplained && (monitor->grace_counts[sensor] || has_uncertain_inputs))) {
        /* A sensor's own earlier innovations do not excuse its later ones. */
        const bool is_suspect = inferred->is_reported && has_cause(inferred, NETLMI_FAULT_INCONSISTENT, name);
        if (update_cusum(self, sensor, size * size / (is_suspect ? expected : expected + explained))) {
            cause = NETLMI_FAULT_INCONSISTENT;
            is_unexplained = unexplained > ALLOWANCE * expected;
        }
    }
    const bool is_excused = monitor->grace_counts[sensor] > 0;
    if (is_excused) monitor->grace_counts[sensor]--;
    if (!is_unexplained) return;
    if (cause) {
        add_cause(inferred, cause, name, time, NEVER);
    } else if (!inferred->is_reported && has_uncertain_inputs) {
        inferred->causes = known->causes;
    } else if (!inferred->is_reported) {
        add_cause(inferred, is_excused ? NETLMI_FAULT_STARTING : NETLMI_FAULT_INCONSISTENT,
                  is_excused ? UNNAMED : name, time, NEVER);
    }
    enlarge_inferred_error(self, measured, unexplained);
    measured->is_unexplained = measured->jump == 0;
}

/* Test a new sample for a wrap. `cell` and `index` are as for check_wrap. */
LOCAL void test_wrap(runtime *self, sample *measured, int32_t cell, int32_t index)
{
#if HAS_WRAPS
    const tracked_error *inferred = &self->monitor.inferred;
    if (wrap_periods[measured->sensor] == 0) return;
    real excess = project_onto_innovation(&self->monitor.known, measured);
    if (measured->jump == 0 && !has_cause(inferred, NETLMI_FAULT_STARTING, UNNAMED) &&
        !has_cause(inferred, NETLMI_FAULT_REFUSED, OF_SENSOR(measured->sensor))) {
        excess += project_onto_innovation(inferred, measured);
    }
    check_wrap(self, measured, compute_nominal_variance(measured), excess, cell, index);
#endif
    (void)self, (void)measured, (void)cell, (void)index;
}

/* Receive the innovations of a correction, before the correction itself. */
INLINE void check_samples(runtime *self, const correction *update)
{
    for (int32_t s = 0; s < update->count; s++) {
        sample *measured = update->samples[s];
        const real variance = max_real(measured->variance, min_variances[measured->sensor]);
        if (measured->innovation * measured->innovation > ALLOWANCE * variance ||
            self->monitor.cusums[measured->sensor] != 0 || self->monitor.is_active ||
            measured->is_irregular) {
            test_innovation(self, measured);
        }
    }
#if HAS_WRAPS
    for (int32_t s = 0; s < update->count; s++) resolve_wraps(self, update->samples[s]);
    for (int32_t s = 0; !IS_KALMAN && s < update->count; s++) {
        test_wrap(self, update->samples[s], NONE, 0);
    }
#endif
}

/* An innovation that is too large is a fault at once, although its correction is not final yet. */
LOCAL void check_provisional_outlier(runtime *self, const sample *measured)
{
    monitor_state *monitor = &self->monitor;
    const int64_t time = get_time(self);
    const real expected =
        compute_nominal_variance(measured) + project_onto_innovation(&monitor->known, measured);
    if (measured->innovation * measured->innovation <= UNEXPLAINED_NIS * expected) return;
    if (monitor->inferred.is_reported) {
        monitor->inferred.hold_until = time + PROVISIONAL_PERIODS;
    } else if (time > monitor->uncertainty_end) {
        add_cause(&monitor->inferred, NETLMI_FAULT_INCONSISTENT, OF_SENSOR(measured->sensor), time,
                  time + PROVISIONAL_PERIODS);
    }
    monitor->is_active = true;
}

/* Receive the transition from the time `period` to the next. */
LOCAL void track_prediction(runtime *self, int64_t period)
{
    monitor_state *monitor = &self->monitor;
#if HAS_ERROR_BOUND
    if (self->bound.is_on) predict_bound(self, period);
#endif
    if (!monitor->is_active) return;
    const bool is_outage = !IS_WHITE && get_time(self) <= monitor->outage_end + 1;
    const bool is_uncertain = INPUTS && period <= self->inputs.last_uncertain_period;
    const real *plant = get_plant(self, period + 1);
    if (monitor->known.is_tracked) predict_matrix(plant, monitor->known.T);
    if (monitor->inferred.is_tracked) predict_matrix(plant, monitor->inferred.T);
    monitor->bias_periods = is_outage || is_uncertain ? monitor->bias_periods + 1 : 0;
    const real weight = compute_bias_weight(monitor);
    if (is_outage) grow_error(&monitor->known);
    for (int32_t c = 0; is_outage && c < CHANNELS; c++) {
        add_to_error(&monitor->known, weight, get_disturbance_column(plant, c));
    }
    for (int32_t k = 0; is_uncertain && k < INPUTS; k++) {
        const real uncertainty = get_input(self, UNCERTAINTY, period, k);
        add_to_error(&monitor->known, weight * uncertainty * uncertainty, get_input_column(plant, k));
    }
}

LOCAL void detect_divergence(runtime *self)
{
    monitor_state *monitor = &self->monitor;
    const real size = compute_size(&monitor->known);
    real ratio = monitor->previous_size > 0 ? size / monitor->previous_size : 1;
    if (!is_finite(ratio) || ratio > MAX_GROWTH_PER_UPDATE) ratio = MAX_GROWTH_PER_UPDATE;
    monitor->previous_size = is_finite(size) ? size : 0;
    monitor->growth = max_real(monitor->growth * ratio / GROWTH_LEAK, 1);
    if (monitor->growth < DIVERGED_GROWTH) return;
    self->diverging = true;
    monitor->growth = 1;
}

/* Receive a correction that no late sample can change any more. */
LOCAL void track_correction(runtime *self, const correction *update)
{
    monitor_state *monitor = &self->monitor;
#if HAS_ERROR_BOUND
    for (int32_t s = 0; HAS_WRAPS && s < update->count; s++) {
        if (!update->samples[s]->is_ambiguous) continue;
        sample turn = build_turn_sample(update->samples[s]);
        const correction reduction = {1, {&turn}, {turn_directions[turn.sensor]}, NONE, false};
        correct_bound(self, &reduction);
    }
    if (self->bound.is_on) correct_bound(self, update);
#endif
    if (!monitor->is_active) return;
    /* The whole error passes through a gain that has no proof. */
    const bool is_unproved = IS_WHITE && HAS_COVARIANCE_BOUND && update->next_class != NONE;
    if (is_unproved) {
        grow_error(&monitor->known);
        add_covariance(self, SAME_CLASS, 1, monitor->known.T);
    }
    correct_tracked_error(&monitor->known, update);
    correct_tracked_error(&monitor->inferred, update);
    if (is_unproved) add_covariance(self, update->next_class, -1, monitor->known.T);
    for (int32_t s = 0; s < update->count; s++) {
        sample *measured = update->samples[s];
        const real designed = is_unproved ? noise_rms[measured->sensor] : 0;
        const real variance = compute_tracked_noise(self, measured) + designed * designed;
        const real size = min_real(abs_real(measured->innovation), MAX_INNOVATION);
        if (variance > 0) add_to_error(&monitor->known, variance, update->gains[s]);
        /* It may be an outlier that has moved the estimate. */
        if (measured->is_unexplained) add_to_error(&monitor->inferred, size * size, update->gains[s]);
    }
    if (update->is_borrowed || monitor->growth > 1) detect_divergence(self);
}

/* Receive, in each period of an outage, each name that is overdue. */
LOCAL void report_overdue(runtime *self, int32_t name)
{
    monitor_state *monitor = &self->monitor;
    const int64_t time = get_time(self);
    if (HAS_EXACT_COVARIANCE) { /* the covariance decides; the sensors only name the fault */
        if (monitor->outage_end != time) clear_bytes(&monitor->overdue, sizeof monitor->overdue);
        monitor->overdue.bits[name] = NETLMI_FAULT_TRAFFIC;
        monitor->outage_end = time;
        return;
    }
    if (monitor->outage_end < time + PROVISIONAL_PERIODS) monitor->outage_end = time + PROVISIONAL_PERIODS;
    add_cause(&monitor->known, NETLMI_FAULT_TRAFFIC, name, time, time + PROVISIONAL_PERIODS);
    monitor->is_active = true;
}

/* Report a fault until no record can depend on an uncertain input any more. */
LOCAL void report_uncertain_inputs(runtime *self, uint32_t kind, int32_t name)
{
    monitor_state *monitor = &self->monitor;
    monitor->uncertainty_end = self->inputs.last_uncertain_period + MAX_DELAY + 1;
    add_cause(&monitor->known, kind, name, get_time(self), monitor->uncertainty_end);
    monitor->is_active = true;
}

/* Add this multiple of the variance that is assumed for an unknown error. */
LOCAL void add_guess(tracked_error *error, real factor)
{
    for (int32_t j = 0; j < STATES; j++) {
        real state[STATES] = {0}, column[N];
        state[j] = guessed_sizes[j] + bias_rms[j];
        extend_state(state, column);
        project_error(column);
        add_to_error(error, factor, column);
    }
}

/* Receive, before a step's samples, notice of an error whose size cannot be known. */
LOCAL void report_unknown_error(runtime *self, uint32_t kind, int32_t name)
{
    monitor_state *monitor = &self->monitor;
    add_guess(&monitor->inferred, 1);
    add_cause(&monitor->inferred, kind, name, get_time(self), get_time(self) + WINDOW);
    monitor->is_active = monitor->has_unknown_error = true;
#if HAS_ERROR_BOUND
    self->bound.is_invalid = true;
#endif
}

LOCAL void revoke_certificate(runtime *self)
{
    self->uncertified = true;
#if !IS_SCHEDULED
    self->estimator.is_revoked = true;
#endif
}

#if IS_VARYING
/* Receive a scheduling variable that is outside its design range. The bank's bound does not cover
 * that period, as in an outage. */
LOCAL void report_excursion(runtime *self, int32_t variable)
{
    monitor_state *monitor = &self->monitor;
    if (HAS_EXACT_COVARIANCE) {
        monitor->excursion_ends[variable] = get_time(self) + EXCURSION_PERIODS;
        return;
    }
    monitor->outage_end = get_time(self) + WINDOW;
    add_cause(&monitor->known, NETLMI_FAULT_SCHEDULING, OF_VARIABLE(variable), get_time(self), NEVER);
    monitor->is_active = true;
}
#endif

LOCAL void grant_grace(monitor_state *monitor)
{
    monitor->is_guessed = true;
    for (int32_t i = 0; i < SENSORS; i++) monitor->grace_counts[i] = GRACE_SAMPLES;
}

/* Receive notice that the estimate overflowed, and was replaced by zero. */
LOCAL void report_overflow(runtime *self)
{
    monitor_state *monitor = &self->monitor;
    self->counters.overflows++;
    monitor->known.is_tracked = monitor->inferred.is_tracked = false;
    add_guess(&monitor->inferred, 1);
    add_cause(&monitor->inferred, NETLMI_FAULT_STARTING, UNNAMED, get_time(self), NEVER);
    grant_grace(monitor);
    monitor->is_active = true;
#if HAS_ERROR_BOUND
    self->bound.is_invalid = true;
#endif
}

/* The largest ratio of an output's variance, or of their sum, to its limit. */
LOCAL real compare_with_bound(const real *variances)
{
    real total = 0, ratio = 0;
    for (int32_t k = 0; k < OUTPUTS; k++) {
        total += variances[k];
        ratio = max_real(ratio, variances[k] * output_weights[k]);
    }
    return is_finite(total) ? max_real(ratio, total * output_weights[OUTPUTS]) : get_infinity();
}

/* The larger of an error's variances in an output: at the horizon, and predicted to the present. */
LOCAL real project_onto_output(const runtime *self, const tracked_error *error, int32_t output)
{
    real row[N];
    copy_vector(get_output_row(get_present_plant(self), output), row);
    const real variance = project_onto_row(error, row);
    if (!WINDOW) return variance;
    for (int32_t age = 0; IS_VARYING && age < WINDOW && age < get_time(self); age++) {
        carry_row_back(get_plant(self, get_time(self) - age), row);
    }
    return max_real(variance, project_onto_row(error, IS_VARYING ? row : output_rows[OUTPUTS + output]));
}

/* An error's effect on the outputs, as a fraction of what is allowed. `base_variances` holds the estimator's
 * variances if the error adds to them, and is NULL otherwise. */
LOCAL real compute_load(const runtime *self, const tracked_error *error, const real *base_variances)
{
    real variances[OUTPUTS];
    for (int32_t k = 0; k < OUTPUTS; k++) {
        const real excess = error->is_tracked ? project_onto_output(self, error, k) : 0;
        /* A negative sum is the rounding error of a large excess. */
        variances[k] = abs_real(base_variances ? base_variances[k] + excess : excess);
    }
    return compare_with_bound(variances) / (base_variances ? 1 + ALLOWED_EXCESS : ALLOWED_EXCESS);
}

LOCAL void assess_error(runtime *self, tracked_error *error, const real *base_variances)
{
    const int64_t time = get_time(self);
    if (!error->is_tracked && !error->is_reported && time > error->hold_until && time) return;
    if (!is_finite(compute_size(error))) {
        error->is_tracked = false;
        add_guess(error, OVERFLOW_GUESS);
    }
    const real size = compute_size(error);
    real load = compute_load(self, error, base_variances);
    if (error == &self->monitor.inferred && error->is_reported && self->monitor.is_guessed &&
        has_cause(error, NETLMI_FAULT_STARTING, UNNAMED)) {
        load = max_real(load, size / SETTLED_GUESS); /* it may yet reach the outputs */
    }
    update_report(error, time, load, size);
}

LOCAL void publish_faults(runtime *self, const netlmi_private_faults *faults)
{
    for (int32_t name = 0; name < FAULT_NAMES; name++) self->faults |= faults->bits[name];
    for (int32_t i = 0; i < SENSORS; i++) self->sensor_faults[i] |= faults->bits[OF_SENSOR(i)];
    for (int32_t k = 0; k < GIVEN; k++) self->input_faults[k] |= faults->bits[OF_INPUT(k)];
#if IS_VARYING
    for (int32_t v = 0; v < VARIABLES; v++) self->scheduling_faults[v] |= faults->bits[OF_VARIABLE(v)];
#endif
}

LOCAL void list_faults(runtime *self, bool is_covariance_excessive)
{
    const monitor_state *monitor = &self->monitor;
    self->faults = 0;
    for (int32_t k = 0; k < GIVEN; k++) self->input_faults[k] = 0;
    bool is_explained = monitor->known.is_reported;
#if IS_VARYING
    for (int32_t v = 0; v < VARIABLES; v++) {
        const bool is_cause = is_covariance_excessive && get_time(self) <= monitor->excursion_ends[v];
        self->faults |= self->scheduling_faults[v] = is_cause ? NETLMI_FAULT_SCHEDULING : 0;
        is_explained = is_explained || is_cause;
    }
#endif
    for (int32_t i = 0; i < SENSORS; i++) {
        self->faults |= self->sensor_faults[i] = self->validator.sensors[i].faults;
    }
    if (monitor->inferred.is_reported) publish_faults(self, &monitor->inferred.causes);
    if (monitor->known.is_reported) publish_faults(self, &monitor->known.causes);
    if (monitor->known.is_reported && !list_cause_kinds(&monitor->known)) {
        self->faults |= NETLMI_FAULT_TRAFFIC;
    }
    if (is_covariance_excessive && get_time(self) == monitor->outage_end) {
        publish_faults(self, &monitor->overdue);
    } else if (is_covariance_excessive && !is_explained) {
        self->faults |= NETLMI_FAULT_TRAFFIC;
    }
}

/* Compare the tracked errors with the bound, and update the public faults. `base_variances` holds the Kalman
 * filter's output variances if the bank has a bound on them, and is NULL otherwise. */
INLINE void end_period(runtime *self, const real *base_variances)
{
    monitor_state *monitor = &self->monitor;
    if (monitor->is_active) {
        real bounds[OUTPUTS];
        if (IS_WHITE && !IS_KALMAN) compute_output_variances(self, bounds);
        assess_error(self, &monitor->known, !IS_WHITE ? NULL : IS_KALMAN ? base_variances : bounds);
        assess_error(self, &monitor->inferred, NULL);
        monitor->is_active = monitor->known.is_tracked || monitor->known.is_reported ||
                             monitor->inferred.is_tracked || monitor->inferred.is_reported;
    }
    const bool is_excessive = HAS_EXACT_COVARIANCE && compute_load(self, &monitor->known, base_variances) > 1;
    if (self->faults || monitor->is_active || self->validator.has_faults || is_excessive) {
        list_faults(self, is_excessive);
    }
    self->faults |= check_magnitudes(self);
}
