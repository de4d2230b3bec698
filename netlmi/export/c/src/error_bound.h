/* The error as a sum over all signals so far: a generator for each, which moves as the error does. */
#pragma once

#include "delay_line.h"
#include "kalman.h"
#include "rounding.h"

#if HAS_ERROR_BOUND
/* For the Kalman filter, the norm in which its error at the horizon is white. */
LOCAL void compute_metric(runtime *self)
{
#if IS_KALMAN
    const factors *covariance = &self->estimator.checkpoints[BASE].covariance;
    real(*columns)[N] = self->bound.metric;
    real variances[N] = {0};
    factors regular;
    clear_factors(&regular);
    for (int32_t j = 0; j < N; j++) {
        real column[N];
        copy_vector(covariance->L[j], column);
        project_error(column);
        for (int32_t k = 0; k < N; k++) variances[k] += covariance->D[j] * column[k] * column[k];
        add_to_factors(&regular, column, covariance->D[j]);
    }
    for (int32_t k = 0; k < N; k++) {
        real unit[N] = {0};
        const real variance = METRIC_REGULARISATION * (variances[k] + min_metric_variances[k]);
        unit[k] = 1;
        add_to_factors(&regular, unit, variance > 0 ? variance : 1);
    }
    for (int32_t k = 0; k < N; k++) {
        for (int32_t r = 0; r < N; r++) columns[k][r] = r == k ? 1 : 0;
        project_error(columns[k]);
        for (int32_t r = k + 1; r < N; r++) {
            for (int32_t j = k; j < r; j++) columns[k][r] -= regular.L[j][r] * columns[k][j];
        }
    }
    for (int32_t r = 0; r < N; r++) {
        const real scale = 1 / sqrt_real(regular.D[r] + TINY);
        for (int32_t k = 0; k <= r; k++) columns[k][r] *= scale;
    }
#endif
    (void)self;
}

LOCAL void start_bound(runtime *self, const real *sizes)
{
    bound_state *bound = &self->bound;
    clear_bytes(bound, sizeof *bound);
    for (int32_t j = 0; j < N; j++) build_error_column(self, sizes, j, bound->columns[MERGED + j]);
#if !IS_KALMAN
    for (int32_t j = 0; j < N; j++) {
        copy_vector(bound->columns[MERGED + j], bound->columns[COVARIANCE + j]);
    }
    for (int32_t j = RECENT; j < COLUMNS; j++) {
        const bool is_white = j >= FRESH || (j - RECENT) % CHANNEL_SLOTS < WHITE_CHANNELS;
        bound->white_fractions[j] = is_white ? 1 : 0;
    }
#endif
    bound->next_index = FRESH;
    bound->is_on = true;
    compute_metric(self);
}

/* Make room for `count` generators. */
LOCAL void reserve_generators(runtime *self, int32_t count)
{
    bound_state *bound = &self->bound;
    if (bound->next_index + count <= COVARIANCE) return;
    for (int32_t j = bound->next_index; j < COVARIANCE; j++) {
        clear_bytes(bound->columns[j], sizeof bound->columns[j]);
    }
#if !IS_KALMAN
    for (int32_t j = FRESH; j < COLUMNS; j++) {
        scale_vector(bound->white_fractions[j], bound->columns[j], bound->work[j - FRESH]);
    }
    triangularize(bound, COLUMNS - FRESH, bound->columns + COVARIANCE);
#endif
    compute_metric(self);
    if (!merge_generators(bound)) bound->is_invalid = true;
    bound->next_index = FRESH;
}

LOCAL void add_generator(bound_state *bound, real size, const real *column, real white_fraction)
{
#if !IS_KALMAN
    bound->white_fractions[bound->next_index] = white_fraction;
#endif
    (void)white_fraction;
    scale_vector(size, column, bound->columns[bound->next_index++]);
}

/* The column after `index` that is in use. */
INLINE int32_t find_next_column(const bound_state *bound, int32_t index)
{
    return index + 1 == bound->next_index ? COVARIANCE : index + 1;
}

LOCAL void predict_bound(runtime *self, int64_t period)
{
    bound_state *bound = &self->bound;
    if (IS_SINGLE) {
        enclose_rounding(bound);
        measure_generators(bound);
        compute_prediction_rounding(bound, bound->rounding);
    }
    const real *plant = get_plant(self, ++bound->time);
    reserve_generators(self, CHANNELS);
    for (int32_t j = 0; j < COLUMNS; j = find_next_column(bound, j)) {
        predict_error(plant, bound->columns[j]);
    }
    /* For backcast, the recent disturbances are a queue, whose oldest no sample can miss now. */
    for (int32_t c = 0; c < CHANNELS; c++) {
        const real *column = RECENT_COUNT ? bound->columns[RECENT + c] : get_disturbance_column(plant, c);
        add_generator(bound, 1, column, c < WHITE_CHANNELS ? 1 : 0);
    }
    for (int32_t j = RECENT; j < FRESH; j++) {
        const int32_t later = j + CHANNELS;
        copy_vector(later < FRESH ? bound->columns[later] : error_B[later - FRESH], bound->columns[j]);
    }
    for (int32_t k = 0; k < INPUTS && period <= self->inputs.last_uncertain_period; k++) {
        const real uncertainty = get_input(self, UNCERTAINTY, period, k);
        const real *column = get_input_column(plant, k);
        if (uncertainty == 0 || multiply_vectors(column, column) == 0) continue;
        reserve_generators(self, 1);
        add_generator(bound, uncertainty, column, 0);
    }
}

/* The size of all that a sample's innovation holds besides H e. */
INLINE real compute_noise_size(const sample *measured)
{
    return measured->noise_rms + tolerance_noise[measured->sensor] + measured->interpolation_rms +
           measured->input_error + measured->lag_input_error;
}

LOCAL void correct_bound(runtime *self, const correction *update)
{
    bound_state *bound = &self->bound;
    if (IS_SINGLE) add_correction_rounding(bound, update);
    reserve_generators(self, update->count);
    correct_errors(update, bound->columns, bound->next_index);
    correct_errors(update, bound->columns + COVARIANCE, COLUMNS - COVARIANCE);
    for (int32_t s = 0; s < update->count; s++) {
        const sample *measured = update->samples[s];
        /* Backcast uses the present state, which holds disturbances that a late sample does not. */
        for (int32_t k = 0; RECENT_COUNT && k < measured->anchor * CHANNELS; k++) {
            const real *responses = &disturbance_responses[0][0][0] +
                                    measured->sensor * DEPTH * CHANNELS + k % CHANNEL_SLOTS;
            const real weight = compute_lag_weight(measured, responses, CHANNELS, k / CHANNEL_SLOTS);
            add_vector(weight, update->gains[s], bound->columns[FRESH - measured->anchor * CHANNELS + k]);
        }
        const real size = compute_noise_size(measured);
        const real white_size =
            measured->noise_rms + white_fractions[measured->sensor] * measured->interpolation_rms;
        add_generator(bound, size, update->gains[s], size > 0 ? white_size / size : 1);
    }
}

/* Modulo one turn, an ambiguous angle's error is within half a turn, whatever the other errors are.
 * Return the sample of the correction that says so, whose gain is the sensor's turn direction. */
LOCAL sample build_turn_sample(const sample *ambiguous)
{
    sample turn = *ambiguous;
    turn.noise_rms += wrap_periods[turn.sensor] / 2;
    return turn;
}

/* Carry a row back from the time `end` to `start`, and return the support of the signals between. */
LOCAL real carry_back(const runtime *self, real *row, int64_t start, int64_t end)
{
    real support = 0, rounding[N] = {0};
    if (IS_SINGLE && start < end) compute_prediction_rounding(&self->bound, rounding);
    for (int64_t period = end - 1; period >= start; period--) {
        const real *plant = get_plant(self, period + 1);
        for (int32_t c = 0; c < CHANNELS; c++) {
            support += abs_real(multiply_vectors(row, get_disturbance_column(plant, c)));
        }
        for (int32_t k = 0; k < INPUTS && period <= self->inputs.last_uncertain_period; k++) {
            const real uncertainty = get_input(self, UNCERTAINTY, period, k);
            support += abs_real(multiply_vectors(row, get_input_column(plant, k))) * uncertainty;
        }
        if (IS_SINGLE) support += sum_magnitudes(row, rounding);
        carry_row_back(plant, row);
    }
    return support;
}

/* Carry a row back through the correction by one sample, and return the support of its noise. */
LOCAL real undo_correction(const bound_state *bound, real *row, const sample *measured,
                           const real *gain)
{
    real sample_row[N], magnitudes[N];
    const real weight = multiply_vectors(row, gain);
    real support = abs_real(weight) * compute_noise_size(measured);
    if (IS_SINGLE) {
        compute_magnitudes(bound, magnitudes);
        support += SUM_ROUNDING * sum_magnitudes(row, magnitudes) +
                   abs_real(weight) * compute_innovation_rounding(bound, measured, magnitudes);
    }
    get_sample_row(measured, sample_row);
    add_vector(-weight, sample_row, row);
    return support;
}

/* The bound along a row at `time`. The row is overwritten. For the Kalman filter it includes the
 * provisional corrections up to the first `count` of the checkpoint `cell`. */
LOCAL real evaluate_bound(const runtime *self, real *row, int64_t time, int32_t cell, int32_t count)
{
    const bound_state *bound = &self->bound;
    real support = 0, square = 0;
    if (bound->is_invalid) return get_infinity();
#if IS_KALMAN
    while (cell != BASE) {
        const netlmi_private_checkpoint *checkpoint = &self->estimator.checkpoints[cell];
        support += carry_back(self, row, checkpoint->timestamp, time);
        time = checkpoint->timestamp;
        while (count--) {
            const sample *measured = &checkpoint->samples[count];
            support += undo_correction(bound, row, measured, checkpoint->gains[count]);
            if (!HAS_WRAPS || !measured->is_ambiguous) continue;
            const sample turn = build_turn_sample(measured);
            support += undo_correction(bound, row, &turn, turn_directions[turn.sensor]);
        }
        cell = checkpoint->previous;
        count = self->estimator.checkpoints[cell].count;
    }
#endif
    (void)cell;
    (void)count;
    support += carry_back(self, row, bound->time, time);
    if (IS_SINGLE) support += sum_magnitudes(row, bound->rounding);
    for (int32_t j = 0; j < MERGED; j++) {
        const real term = multiply_vectors(row, bound->columns[j]);
        square += term * term;
    }
    for (int32_t j = MERGED; j < bound->next_index; j++) {
        support += abs_real(multiply_vectors(row, bound->columns[j]));
    }
    return replace_nan((support + sqrt_real(square)) * BOUND_MARGIN);
}

#if !IS_KALMAN
/* Write the present covariance of e for white signals. */
LOCAL void compute_white_covariance(const runtime *self, real (*matrix)[N])
{
    const bound_state *bound = &self->bound;
    clear_bytes(matrix, sizeof(real[N][N]));
    for (int32_t j = find_next_column(bound, RECENT - 1); j < COLUMNS; j = find_next_column(bound, j)) {
        const real fraction = bound->white_fractions[j];
        add_outer_product(fraction * fraction, bound->columns[j], matrix);
    }
    for (int64_t time = bound->time; time < get_time(self); time++) {
        predict_white_covariance(get_plant(self, time + 1), matrix);
    }
}
#endif
#endif
