/* The Kalman filter, which applies each sample at its timestamp and refilters the later ones. */
#pragma once

#include "buffered.h"

#if IS_KALMAN
LOCAL void set_default_covariance(factors *covariance)
{
    clear_factors(covariance);
    for (int32_t j = 0; j < N; j++) {
        real column[N];
        copy_vector(default_root[j], column);
        add_to_factors(covariance, column, 1);
    }
}

LOCAL void start_estimator(runtime *self)
{
    const netlmi_private_start *start = &self->start;
    factors *covariance = &self->estimator.checkpoints[BASE].covariance;
    start_buffer(self);
    self->estimator.start_time = IS_VARYING; /* the scheduling at t = 0 is unknown */
    set_default_covariance(covariance);
    if (!start->has_variances && !start->has_error_sizes) return;
    clear_factors(covariance);
    for (int32_t j = 0; j < N; j++) {
        real column[N] = {0};
        const real size = start->error_sizes[j];
        column[j] = 1;
        convert_from_user(column);
        add_to_factors(covariance, column, start->has_variances ? start->variances[j] : size * size);
    }
}

LOCAL void restart_estimator(runtime *self)
{
    checkpoint *base = &self->estimator.checkpoints[BASE];
    clear_checkpoints(self);
    clear_bytes(base->x, sizeof base->x);
    set_default_covariance(&base->covariance);
    base->timestamp = get_time(self);
    self->estimator.start_time = get_time(self) + 1;
}

#if HAS_CORRELATED_FRACTIONS
/* The sensor's row for a whole delay, times a vector. */
INLINE real multiply_sensor_row(const real *plant, int32_t sensor, const real *x)
{
    return SELECT_VARYING(multiply_vectors(plant + C_OFFSET + sensor * N, x), multiply_row(&H, sensor, x));
}

/* Write the covariance of one period's disturbance of the sensor's reading with the state's, and
 * return its variance. */
LOCAL real compute_step_covariance(const real *plant, int32_t sensor, real *covariance)
{
    for (int32_t k = 0; k < N; k++) covariance[k] = IS_VARYING ? 0 : step_covariances[sensor][k];
    for (int32_t c = 0; IS_VARYING && c < CHANNELS; c++) {
        const real *column = get_disturbance_column(plant, c);
        add_vector(multiply_sensor_row(plant, sensor, column), column, covariance);
    }
    return multiply_sensor_row(plant, sensor, covariance);
}
#endif

/* The RMS of the sample's noise that is independent of the state's error. */
LOCAL real compute_irregular_noise(const real *plant, sample *measured)
{
    const real noise = measured->noise_rms + measured->input_error + measured->lag_input_error;
    const real motion = white_fractions[measured->sensor] * measured->interpolation_rms;
#if HAS_CORRELATED_FRACTIONS
    const real fraction = measured->fraction;
    real covariance[N];
    const real variance = fraction > 0 ? compute_step_covariance(plant, measured->sensor, covariance) : 0;
    if (measured->timestamp > 0 && variance > min_correlated_variances[measured->sensor]) {
        const real correlated = fraction * fraction * variance;
        measured->correlated_fraction = fraction;
        return sqrt_real(noise * noise + max_real(motion * motion - correlated, 0));
    }
#endif
    (void)plant;
    return noise + motion;
}

#if HAS_CORRELATED_FRACTIONS
/* A sample from before its timestamp lacks a fraction of the last period's disturbance, which the
 * error contains. Write the regression of that noise on the factors after the first `count` samples
 * of the checkpoint, and return the variance of the remaining noise. */
LOCAL real decorrelate_noise(const runtime *self, const checkpoint *point, int32_t count,
                             const sample *measured, real *weights)
{
    const real *plant = get_plant(self, point->timestamp), fraction = measured->correlated_fraction;
    real prior[N], cross[N];
    const real variance = fraction * fraction * compute_step_covariance(plant, measured->sensor, prior);
    copy_vector(prior, cross);
    for (int32_t k = 0; k < count; k++) {
        const sample *earlier = &point->samples[k];
        const real unseen = earlier->correlated_fraction * multiply_sensor_row(plant, earlier->sensor, prior);
        add_vector(unseen - multiply_sample_row(earlier, cross), point->gains[k], cross);
    }
    scale_vector(-fraction, cross, cross);
    return measured->noise_variance + regress_on_factors(&point->covariance, cross, variance, weights);
}
#endif

/* Set the sample's row, and the noise variance that determines its gain. */
INLINE void weigh_reading(const runtime *self, sample *measured)
{
    const int32_t sensor = measured->sensor;
    const real rounding = ROUNDING * measured->value;
    linearize(self, measured, 0);
    const real noise = measured->is_irregular ? compute_irregular_noise(get_sample_plant(self, measured), measured)
                                              : gain_noise_rms[sensor];
    measured->noise_variance = noise * noise + rounding * rounding + min_noise_variances[sensor];
    measured->is_designed = measured->noise_rms <= SAME_NOISE * noise_rms[sensor];
}

/* Set the innovation and its variance without applying the sample, and unwrap its value. */
LOCAL void compare_with_filter(const runtime *self, const checkpoint *point, sample *measured)
{
    real row[N];
    const real estimate = multiply_sample_row(measured, point->x);
    const real innovation = compute_innovation(measured, estimate);
    (void)self;
    get_sample_row(measured, row);
    measured->variance = project_factors(&point->covariance, row) + measured->noise_variance;
#if HAS_CORRELATED_FRACTIONS
    if (measured->correlated_fraction != 0) {
        real weights[N];
        measured->variance = decorrelate_noise(self, point, point->count, measured, weights);
        for (int32_t j = 0; j < N; j++) {
            const real reading = multiply_vectors(row, point->covariance.L[j]) + weights[j];
            measured->variance += point->covariance.D[j] * reading * reading;
        }
    }
#endif
    if (wrap_periods[measured->sensor] > 0) {
        measured->value = estimate + measured->input_effect + innovation;
    }
}

LOCAL void correct_filter(const runtime *self, checkpoint *point, int32_t index)
{
    sample *measured = &point->samples[index];
    real *gain = point->gains[index];
    (void)self;
    if (HAS_GATE && measured->jump != 0) { /* widen the covariance, so that the filter follows */
        const real norm = compute_direction_norm(measured);
        for (int32_t j = 0; j < STATES; j++) {
            real direction[N];
            scale_error_direction(measured, j, norm, direction);
            add_to_factors(&point->covariance, direction, measured->jump * measured->jump);
        }
    }
    const real estimate = multiply_sample_row(measured, point->x);
    measured->innovation = measured->value - measured->input_effect - estimate;
#if HAS_CORRELATED_FRACTIONS
    if (measured->correlated_fraction != 0) {
        real weights[N];
        const real variance = decorrelate_noise(self, point, index, measured, weights);
        measured->variance = update_factors(&point->covariance, measured, variance, weights, gain);
    } else
#endif
    {
        measured->variance = update_factors(&point->covariance, measured, measured->noise_variance, NULL, gain);
    }
    add_vector(measured->innovation, gain, point->x);
}

/* Bring the checkpoints up to date, up to the one in `cell`. */
LOCAL void refilter(runtime *self, int32_t cell)
{
    netlmi_private_estimator *estimator = &self->estimator;
    checkpoint *all = estimator->checkpoints;
    if (estimator->last_valid != BASE && all[estimator->last_valid].timestamp >= all[cell].timestamp) return;
    while (estimator->last_valid != cell) {
        const checkpoint *previous = &all[estimator->last_valid];
        checkpoint *point = &all[estimator->last_valid = previous->next];
        predict_checkpoint(self, previous, point->timestamp, point);
        for (int32_t k = 0; k < point->count; k++) correct_filter(self, point, k);
    }
}

/* Replace a sample by the weighted mean with another of its sensor, which holds the same
 * information. */
LOCAL void merge_samples(sample *first, const sample *second)
{
    const real weight = first->noise_variance / (first->noise_variance + second->noise_variance);
#define AVERAGE(member) (first->member += weight * (second->member - first->member))
    AVERAGE(value), AVERAGE(input_effect), AVERAGE(fraction);
    AVERAGE(slope_weight), AVERAGE(curvature_weight);
    AVERAGE(noise_rms), AVERAGE(interpolation_rms), AVERAGE(input_error), AVERAGE(lag_input_error);
#if HAS_CORRELATED_FRACTIONS
    AVERAGE(correlated_fraction);
#endif
#if IS_VARYING
    for (int32_t k = 0; k < N; k++) AVERAGE(row[k]);
    first->step_noise = max_real(first->step_noise, second->step_noise);
#endif
    first->noise_variance = weight * second->noise_variance;
    first->jump = max_real(first->jump, second->jump);
    first->is_irregular = first->is_irregular || second->is_irregular;
    first->is_designed = first->is_designed || second->is_designed;
}

/* Apply samples with one timestamp to its checkpoint, unless the gate rejects them. */
INLINE bool apply_group(runtime *self, sample *samples, int32_t count)
{
    netlmi_private_estimator *estimator = &self->estimator;
    const int32_t cell = find_checkpoint(self, samples->delay);
    checkpoint *point = &estimator->checkpoints[cell];
    refilter(self, cell);
    for (int32_t k = 0; HAS_GATE && k < count; k++) compare_with_filter(self, point, &samples[k]);
    if (HAS_GATE && !pass_gate(self, samples, count, false)) return false;
    for (int32_t k = 0; k < count; k++) {
        sample *measured = &samples[k];
        const int32_t index = find_sensor(point, measured->sensor);
        if (index < point->count || (HAS_WRAPS && wrap_periods[measured->sensor] > 0)) {
            compare_with_filter(self, point, measured);
        }
        if (index < point->count) {
            merge_samples(&point->samples[index], measured);
            estimator->last_valid = point->previous;
            refilter(self, cell);
            continue;
        }
        point->samples[point->count++] = *measured;
        correct_filter(self, point, index);
        measured->innovation = point->samples[index].innovation;
        measured->variance = point->samples[index].variance;
    }
    estimator->last_valid = cell;
    estimator->is_corrected = true;
    for (int32_t k = 0; k < count; k++) {
        const real square = samples[k].innovation * samples[k].innovation;
        if (square > UNEXPLAINED_NIS * samples[k].variance) check_provisional_outlier(self, &samples[k]);
    }
#if HAS_WRAPS
    for (int32_t k = 0; k < count; k++) resolve_wraps(self, &samples[k]);
    for (int32_t k = 0; k < count; k++) {
        test_wrap(self, &samples[k], cell, find_sensor(point, samples[k].sensor));
    }
#endif
    return true;
}

/* A sample from before the start has no weight. */
LOCAL void add_samples(runtime *self, sample *samples, int32_t count)
{
    for (int32_t k = 1; k < count; k++) { /* a stable sort, oldest first */
        int32_t position = k;
        if (samples[k].timestamp >= samples[k - 1].timestamp) continue;
        const sample older = samples[k];
        for (; position && samples[position - 1].timestamp > older.timestamp; position--) {
            samples[position] = samples[position - 1];
        }
        samples[position] = older;
    }
    for (int32_t size; count; samples += size, count -= size) {
        size = group_by_packet(samples, count);
        for (int32_t k = 0; k < size; k++) weigh_reading(self, &samples[k]);
        const bool has_weight = samples->timestamp >= self->estimator.start_time;
        if (has_weight && !apply_group(self, samples, size)) continue;
        for (int32_t k = 0; k < size; k++) count_applied(self, &samples[k]);
        self->estimator.update_time = get_time(self);
    }
    refilter(self, self->estimator.newest);
}

LOCAL void finalize_checkpoint(runtime *self, int32_t cell)
{
    checkpoint *point = &self->estimator.checkpoints[cell];
    correction update;
    update.count = 1;
    update.next_class = NONE;
    update.is_borrowed = false;
    for (int32_t k = 0; k < point->count; k++) {
        update.samples[0] = &point->samples[k];
        update.gains[0] = point->gains[k];
        check_samples(self, &update);
        if (is_tracking(self)) track_correction(self, &update);
    }
}

/* The present variance of row x. The row is overwritten. */
LOCAL real compute_variance(const runtime *self, real *row)
{
    const checkpoint *newest = &self->estimator.checkpoints[self->estimator.newest];
    int32_t periods = (int32_t)(get_time(self) - newest->timestamp);
    real variance = 0;
    while (!IS_VARYING && periods) { /* a varying plant has a checkpoint at the present */
        const int32_t span = take_span(&periods);
        real earlier[N];
        variance += project_factors(&span_noises[span], row);
        for (int32_t k = 0; k < N; k++) earlier[k] = multiply_vectors(row, span_powers[span][k]);
        copy_vector(earlier, row);
    }
    return variance + project_factors(&newest->covariance, row);
}

LOCAL void compute_output_variances(const runtime *self, real *variances)
{
    for (int32_t k = 0; k < OUTPUTS; k++) {
        real row[N];
        copy_vector(get_output_row(get_present_plant(self), k), row);
        variances[k] = compute_variance(self, row);
    }
}

/* Add the present covariance times `weight`, after multiplying it by `map` on both sides. */
LOCAL void add_mapped_covariance(const runtime *self, const sparse_matrix *map, real weight,
                                 real (*matrix)[N])
{
    const checkpoint *newest = &self->estimator.checkpoints[self->estimator.newest];
    int32_t periods = (int32_t)(get_time(self) - newest->timestamp);
    factors covariance = newest->covariance;
    while (periods) {
        const factors prior = covariance;
        predict_factors(self, get_time(self), &periods, &prior, &covariance);
    }
    for (int32_t j = 0; j < N; j++) {
        real column[N];
        for (int32_t k = 0; k < N; k++) column[k] = multiply_row(map, k, covariance.L[j]);
        add_outer_product(weight * covariance.D[j], column, matrix);
    }
}

LOCAL void add_covariance(const runtime *self, int32_t exit_class, real weight, real (*matrix)[N])
{
    (void)exit_class;
    add_mapped_covariance(self, &projection, weight, matrix);
}
#endif
