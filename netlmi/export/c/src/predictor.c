/* The public interface. A step runs this pipeline:
 *     known inputs -> validate samples -> gate -> estimator -> monitor */
#include "predictor.h"

#include "setup.h"

INLINE netlmi_status get_status(const runtime *self)
{
    return self->uncertified ? NETLMI_UNCERTIFIED : NETLMI_OK;
}

INLINE void ensure_started(runtime *self)
{
    if (!self->is_started) reset_run(self, initial_state, false, false);
}

netlmi_status netlmi_set_state(netlmi_predictor *predictor, const netlmi_real *state)
{
    if (!are_finite(state, STATES)) return NETLMI_NOT_FINITE;
    reset_run(predictor, state, predictor->is_started, true);
    return NETLMI_OK;
}

netlmi_status netlmi_reset(netlmi_predictor *predictor, const netlmi_real *initial)
{
    if (initial == predictor->state) return netlmi_set_state(predictor, initial);
    if (initial && !are_finite(initial, STATES)) return NETLMI_NOT_FINITE;
    reset_run(predictor, initial ? initial : initial_state, false, initial != NULL);
    return NETLMI_OK;
}

/* Whether the run can still take initial conditions, and these values are valid ones. */
LOCAL bool accepts_condition(runtime *self, const real *values, size_t count, bool may_be_negative)
{
    for (size_t k = 0; k < count; k++) {
        if (!is_finite(values[k]) || (values[k] < 0 && !may_be_negative)) return false;
    }
    if (self->counters.periods) return false;
    ensure_started(self);
    return true;
}

netlmi_status netlmi_set_initial_inputs(netlmi_predictor *predictor, const netlmi_real *u,
                                        size_t count)
{
    netlmi_private_inputs *inputs = &predictor->inputs;
    if (!count || !accepts_condition(predictor, u, count * GIVEN, true)) return NETLMI_NOT_FINITE;
    clear_bytes(inputs, sizeof *inputs);
    for (int32_t age = 0; age < HISTORY_ROWS; age++) {
        const size_t row = !age ? count - 1 : (size_t)age < count ? count - (size_t)age : 0;
        for (int32_t k = 0; k < GIVEN; k++) {
            inputs->rows[VALUES][find_input_row(predictor, age)][k] = u[row * GIVEN + (size_t)k];
        }
    }
    inputs->last_uncertain_period = NEVER;
    inputs->is_past_known = predictor->start.runs_backwards = true;
    start_run(predictor);
    return get_status(predictor);
}

#if IS_KALMAN
netlmi_status netlmi_set_variances(netlmi_predictor *predictor, const netlmi_real *variances)
{
    if (!accepts_condition(predictor, variances, STATES, false)) return NETLMI_NOT_FINITE;
    for (int32_t k = 0; k < STATES; k++) predictor->start.variances[k] = variances[k];
    predictor->start.has_variances = true;
    start_run(predictor);
    return get_status(predictor);
}
#endif

#if HAS_ERROR_BOUND
netlmi_status netlmi_set_initial_error(netlmi_predictor *predictor,
                                       const netlmi_real *initial_error)
{
    if (!accepts_condition(predictor, initial_error, STATES, false)) return NETLMI_NOT_FINITE;
    for (int32_t k = 0; k < STATES; k++) {
        predictor->start.error_sizes[k] = max_real(initial_error[k], bias_rms[k]);
        predictor->start.inherited_variances[k] = 0;
    }
    predictor->start.has_error_sizes = true;
    predictor->start.has_variances = false;
    start_run(predictor);
    return get_status(predictor);
}

void netlmi_error_bound(const netlmi_predictor *predictor, netlmi_real *bound)
{
    const int64_t time = get_time(predictor);
    real magnitudes[N];
    compute_magnitudes(&predictor->bound, magnitudes);
    for (int32_t k = 0; k < OUTPUTS; k++) {
        const real *plant = get_present_plant(predictor), *D = get_output_feedthrough(plant, k);
        real row[N];
        copy_vector(get_output_row(plant, k), row);
        real sum = evaluate_present_bound(predictor, row) + tolerance_output[k];
        if (HAS_OUTPUT_TERMS) sum += sum_acting_inputs(predictor, UNCERTAINTY, D, time, 0);
        sum *= 1 + predictor->monitor.envelope_excess;
        if (IS_SINGLE) {
            real terms = sum_row_terms(&Cy, k, magnitudes) + abs_real(output_offsets[k]);
            for (int32_t j = 0; j < GIVEN; j++) terms += abs_real(D[j]) * predictor->bound.input_peaks[j];
            sum += SUM_ROUNDING * terms;
        }
        bound[k] = replace_nan(sum);
    }
}
#endif

netlmi_status netlmi_set_present_input(netlmi_predictor *predictor, const netlmi_real *u_now)
{
    if (!are_finite(u_now, GIVEN)) return NETLMI_NOT_FINITE;
    ensure_started(predictor);
    for (int32_t k = 0; k < GIVEN; k++) predictor->inputs.next_present[k] = u_now[k];
    predictor->inputs.has_next_present = true;
    return NETLMI_OK;
}

#if IS_VARYING
netlmi_status netlmi_set_scheduling(netlmi_predictor *predictor, const netlmi_real *values)
{
    if (!values || !are_finite(values, VARIABLES)) return NETLMI_NOT_FINITE;
    ensure_started(predictor);
    for (int32_t v = 0; v < VARIABLES; v++) predictor->dynamics.next_values[v] = values[v];
    predictor->dynamics.has_next_values = true;
    return NETLMI_OK;
}

/* Start a period with the scheduling variables, and report any that is out of range. */
INLINE void record_scheduling(runtime *self)
{
    const real *values = self->dynamics.next_values;
    self->dynamics.has_next_values = false;
    append_plant(self, values);
    for (int32_t v = 0; v < VARIABLES; v++) {
        if (design_ranges[v][0] <= values[v] && values[v] <= design_ranges[v][1]) continue;
        if (values[v] < grid_knots[grid_starts[v]] || values[v] > grid_knots[grid_starts[v + 1] - 1]) {
            report_unknown_error(self, NETLMI_FAULT_SCHEDULING, OF_VARIABLE(v));
        }
        report_excursion(self, v);
        revoke_certificate(self);
    }
}
#endif

INLINE void record_inputs(runtime *self, const real *u)
{
    if (append_inputs(self, u)) report_uncertain_inputs(self, NETLMI_FAULT_STARTING, UNNAMED);
    for (int32_t k = 0; HAS_INPUT_RANGES && k < GIVEN; k++) {
        if (mark_saturated_input(self, k)) report_uncertain_inputs(self, NETLMI_FAULT_INPUT, OF_INPUT(k));
    }
}

/* Decorrelate validated samples, apply the known inputs to them, and pass them to the estimator. */
INLINE void submit_samples(runtime *self, sample *samples, int32_t count)
{
    int32_t usable_count = 0;
    for (int32_t k = 0; k < count; k++) {
        sample *measured = &samples[k];
        if (MIXES_NOISES && !decorrelate(self, measured)) continue;
        if (HAS_FEEDTHROUGH) subtract_feedthrough(self, measured);
        if (GIVEN && measured->timestamp <= 0 && self->inputs.last_uncertain_period != NEVER) {
            add_input_error(self, measured);
        }
        if (usable_count++ < k) samples[usable_count - 1] = *measured;
    }
    add_samples(self, samples, usable_count);
}

netlmi_status netlmi_step_exact(netlmi_predictor *predictor, const netlmi_packet *samples,
                                const netlmi_real *fractions, const netlmi_real *stated_noise_rms,
                                size_t count, const netlmi_real *u, netlmi_real *y)
{
#if BATCH_SIZE > 1
    sample *batch = predictor->batch;
#else
    sample batch[1];
#endif
    int32_t batch_count = 0;
    for (size_t k = 0; k < count; k++) {
        if (samples[k].sensor < 0 || samples[k].sensor >= SENSORS) return NETLMI_UNKNOWN_SENSOR;
        if (stated_noise_rms && stated_noise_rms[k] < 0) return NETLMI_NOT_FINITE;
        if (fractions && (!is_finite(fractions[k]) || abs_real(fractions[k]) > (real)0.5)) {
            return NETLMI_NOT_FINITE;
        }
    }
    if (u && !are_finite(u, GIVEN)) return NETLMI_NOT_FINITE;
#if IS_VARYING
    if (!predictor->dynamics.has_next_values) return NETLMI_NO_SCHEDULING;
#endif

    ensure_started(predictor);
    predictor->counters.periods++;
    if (GIVEN) record_inputs(predictor, u);
#if IS_VARYING
    record_scheduling(predictor);
#endif
    if (predictor->validator.has_faults) expire_faults(predictor);
#if HAS_ERROR_BOUND
    if (IS_SINGLE) update_peaks(predictor, get_estimate(predictor));
#endif
    netlmi_packet repeats[HAS_DEADBANDS ? SENSORS : 1];
    real repeat_fractions[HAS_DEADBANDS ? SENSORS : 1];
    size_t total = count;
#if HAS_DEADBANDS
    total += create_repeats(predictor, samples, fractions, count, repeats, repeat_fractions);
#endif
    begin_step(predictor);
    for (size_t k = 0; k < total; k++) {
        const bool is_repeat = HAS_DEADBANDS && k >= count;
        const netlmi_packet *packet = is_repeat ? &repeats[k - count] : &samples[k];
        const real fraction = is_repeat ? repeat_fractions[k - count] : fractions ? fractions[k] : 0;
        const real *noise = stated_noise_rms && !is_repeat ? &stated_noise_rms[k] : NULL;
        batch_count += validate_reading(predictor, packet, fraction, noise, &batch[batch_count]);
        if (batch_count == BATCH_SIZE || (batch_count && k + 1 == total)) {
            submit_samples(predictor, batch, BATCH_SIZE == 1 ? 1 : batch_count);
            batch_count = 0;
        }
    }
    end_step(predictor);
#if HAS_ERROR_BOUND
    if (IS_SINGLE) update_peaks(predictor, get_estimate(predictor));
#endif
    const real *plant = get_present_plant(predictor);
    if (y) compute_outputs(plant, get_estimate(predictor), y);
    for (int32_t k = 0; HAS_OUTPUT_TERMS && y && k < OUTPUTS; k++) {
        y[k] += sum_acting_inputs(predictor, VALUES, get_output_feedthrough(plant, k), get_time(predictor), 0);
        y[k] += output_offsets[k];
    }
    return get_status(predictor);
}

netlmi_status netlmi_step(netlmi_predictor *predictor, const netlmi_packet *samples, size_t count,
                          const netlmi_real *u, netlmi_real *y)
{
    return netlmi_step_exact(predictor, samples, NULL, NULL, count, u, y);
}

netlmi_status netlmi_step_with_noise(netlmi_predictor *predictor, const netlmi_packet *samples,
                                     const netlmi_real *stated_noise_rms, size_t count,
                                     const netlmi_real *u, netlmi_real *y)
{
    return netlmi_step_exact(predictor, samples, NULL, stated_noise_rms, count, u, y);
}

/* The model's input k in the period `index` from now, if u is held from now on. */
LOCAL real extrapolate_input(const runtime *self, const real *u, int64_t index, int32_t k)
{
    if (index < input_lags[k]) return get_input(self, VALUES, get_time(self) + index, k);
    return u ? u[k % GIVEN_SLOTS] : 0;
}

LOCAL void predict_outputs(const runtime *self, uint32_t periods, const real *u, real *y)
{
    const real *plant = get_present_plant(self);
    real x[N] = {0}, inputs[INPUT_SLOTS] = {0};
    if (self->is_started) {
        copy_vector(get_estimate(self), x);
    } else {
        extend_state(initial_state, x);
        convert_from_user(x);
    }
    for (uint32_t index = 0; index < periods; index++) {
        for (int32_t k = 0; k < INPUTS; k++) inputs[k] = extrapolate_input(self, u, index, k);
        advance_state(plant, inputs, x);
    }
    compute_outputs(plant, x, y);
    for (int32_t r = 0; r < OUTPUTS; r++) {
        for (int32_t k = 0; k < GIVEN; k++) {
            const int64_t index = periods + floor_real(TIME_TOLERANCE - dead_time_fractions[k]);
            const real acting = periods ? extrapolate_input(self, u, index, k)
                                        : get_input(self, VALUES, get_time(self) + index, k);
            y[r] += get_output_feedthrough(plant, r)[k] * acting;
        }
        y[r] += output_offsets[r];
    }
}

#if HAS_ERROR_BARS
/* Write the covariance of e, which has no unobservable mode. */
LOCAL void compute_error_covariance(const runtime *self, real (*matrix)[N])
{
    clear_bytes(matrix, sizeof(real[N][N]));
#if HAS_ERROR_BOUND && !IS_KALMAN
    if (self->bound.is_on && !self->bound.is_invalid) {
        compute_white_covariance(self, matrix);
        return;
    }
    for (int32_t k = 0; self->bound.is_on && k < N * N; k++) matrix[k / N][k % N] = get_infinity();
#endif
#if IS_KALMAN
    for (int32_t j = 0; !self->is_started && j < N; j++) add_outer_product(1, default_root[j], matrix);
    if (!self->is_started) return;
#endif
    add_covariance(self, SAME_CLASS, 1, matrix);
    for (int32_t r = 0; !IS_KALMAN && self->monitor.known.is_tracked && r < N; r++) {
        add_vector(1, self->monitor.known.T[r], matrix[r]);
    }
}

LOCAL void predict_std(const runtime *self, uint32_t periods, real *std)
{
    const real *plant = get_present_plant(self);
    real matrix[N][N];
    compute_error_covariance(self, matrix);
    for (uint32_t index = 0; index < periods; index++) predict_white_covariance(plant, matrix);
    for (int32_t k = 0; k < OUTPUTS; k++) {
        std[k] = sqrt_real(project_matrix(&matrix[0][0], get_output_row(plant, k)));
    }
}

void netlmi_std(const netlmi_predictor *predictor, netlmi_real *std)
{
    const bool is_own = IS_KALMAN ? predictor->is_started
                                  : !is_bound_on(predictor) && !predictor->monitor.known.is_tracked;
    if (!is_own) {
        predict_std(predictor, 0, std);
        return;
    }
    compute_output_variances(predictor, std);
    for (int32_t k = 0; k < OUTPUTS; k++) std[k] = sqrt_real(std[k]);
}

void netlmi_covariance(const netlmi_predictor *predictor, netlmi_real *covariance)
{
    real matrix[N][N];
    compute_error_covariance(predictor, matrix);
#if IS_KALMAN
    if (HAS_PROJECTION + HAS_OWN_COORDINATES && predictor->is_started) {
        clear_bytes(matrix, sizeof matrix);
        add_mapped_covariance(predictor, &to_user, 1, matrix);
    }
#endif
    for (int32_t r = 0; r < STATES; r++) {
        for (int32_t c = 0; c < STATES; c++) {
            const bool is_finite_entry = !is_unbounded[r] && !is_unbounded[c];
            const real replacement = r == c ? get_infinity() : 0;
            covariance[r * STATES + c] = is_finite_entry ? replace_nan(matrix[r][c]) : replacement;
        }
    }
}

netlmi_status netlmi_forecast(const netlmi_predictor *predictor, uint32_t periods,
                              const netlmi_real *u, netlmi_real *y, netlmi_real *std)
{
    if (u && !are_finite(u, GIVEN)) return NETLMI_NOT_FINITE;
    predict_outputs(predictor, periods, u, y);
    if (std) predict_std(predictor, periods, std);
    return get_status(predictor);
}
#else
netlmi_status netlmi_forecast(const netlmi_predictor *predictor, uint32_t periods,
                              const netlmi_real *u, netlmi_real *y)
{
    if (u && !are_finite(u, GIVEN)) return NETLMI_NOT_FINITE;
    predict_outputs(predictor, periods, u, y);
    return get_status(predictor);
}
#endif
