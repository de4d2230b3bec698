/* The H-infinity filter at the fusion horizon, where every sample has arrived and is in order. */
#pragma once

#include "buffered.h"
#include "covariance_bound.h"

#if !IS_SCHEDULED && !IS_KALMAN
LOCAL void start_estimator(runtime *self) { start_buffer(self); }

LOCAL void restart_estimator(runtime *self)
{
    clear_bytes(self->estimator.checkpoints[BASE].x, sizeof(real[N]));
}

LOCAL void add_samples(runtime *self, sample *samples, int32_t count)
{
    for (const sample *measured = samples; measured < samples + count; measured++) {
        if (measured->timestamp <= 0 || timer_indices[measured->sensor] == NONE) {
            count_applied(self, measured); /* with a gain of zero */
            continue;
        }
        checkpoint *point = &self->estimator.checkpoints[find_checkpoint(self, measured->delay)];
        if (find_sensor(point, measured->sensor) < point->count) {
            COUNT(measured->sensor, superseded);
        } else {
            COUNT(measured->sensor, pending);
            point->samples[point->count++] = *measured;
        }
    }
}

/* Write P + H' G H, in the units in which P has a unit diagonal. P is its value at the timers'
 * limits plus terms that vanish there, so little of it cancels. */
LOCAL void sum_information(const int32_t *timers, const sample *packet, int32_t size, real weight,
                           real (*rows)[N], real (*matrix)[N])
{
    for (int32_t r = 0; r < N; r++) copy_vector(min_lyapunov[r], matrix[r]);
    for (int32_t timer = 0; timer < TIMERS; timer++) {
        int32_t knot = knot_starts[timer];
        if (timers[timer] >= timer_limits[timer]) continue;
        while (knots[knot + 1] <= timers[timer]) knot++;
        const real fraction = (real)(timers[timer] - knots[knot]) / (real)(knots[knot + 1] - knots[knot]);
        for (int32_t r = 0; r < N; r++) {
            add_vector(1 - fraction, lyapunov_terms[knot][r], matrix[r]);
            add_vector(fraction, lyapunov_terms[knot + 1][r], matrix[r]);
        }
    }
    for (int32_t k = 0; k < size; k++) {
        add_outer_product(weight * noise_weights[packet[k].sensor], rows[k], matrix);
    }
}

/* Write the columns of L = (P + H' G H)^-1 H' G, by Gaussian elimination. */
LOCAL void compute_gain(const real *plant, const int32_t *timers, int32_t timer, const sample *packet,
                        int32_t size, real (*columns)[N])
{
    const real weight = (real)(timers[timer] < timer_limits[timer] ? timers[timer] : timer_limits[timer]);
    real matrix[N][N], inverse_pivots[N];
    for (int32_t k = 0; k < size; k++) { /* each column begins as a scaled row of H */
        const int32_t sensor = packet[k].sensor;
        for (int32_t j = 0; j < N; j++) {
            columns[k][j] = SELECT_VARYING(plant[C_OFFSET + sensor * N + j] * state_units[j], scaled_rows[sensor][j]);
        }
    }
    sum_information(timers, packet, size, weight, columns, matrix);
    for (int32_t j = 0; j < N; j++) {
        inverse_pivots[j] = 1 / matrix[j][j];
        for (int32_t r = j + 1; r < N; r++) {
            const real factor = matrix[j][r] * inverse_pivots[j];
            for (int32_t c = r; factor != 0 && c < N; c++) matrix[r][c] -= factor * matrix[j][c];
        }
    }
    for (int32_t k = 0; k < size; k++) {
        real *x = columns[k];
        scale_vector(weight * noise_weights[packet[k].sensor], x, x);
        for (int32_t j = 0; j < N; j++) {
            const real factor = x[j] * inverse_pivots[j];
            for (int32_t r = j + 1; factor != 0 && r < N; r++) x[r] -= factor * matrix[j][r];
        }
        for (int32_t j = N - 1; j >= 0; j--) {
            for (int32_t c = j + 1; c < N; c++) x[j] -= matrix[j][c] * x[c];
            x[j] *= inverse_pivots[j];
        }
        for (int32_t j = 0; j < N; j++) x[j] *= state_units[j];
    }
}

LOCAL void compare_with_state(sample *packet, int32_t size, const real *x)
{
    for (int32_t k = 0; k < size; k++) compute_innovation(&packet[k], multiply_sample_row(&packet[k], x));
}

/* Correct x by a whole packet, unless the gate rejects it. Return whether it was applied. */
LOCAL bool apply_samples(runtime *self, sample *packet, int32_t timer, const int32_t *timers, real *x)
{
    const int32_t size = timer_sizes[timer];
    real columns[SENSORS][N];
    correction update = {size, {0}, {0}, NONE, false};
    for (int32_t k = 0; k < size; k++) linearize(self, &packet[k], 0);
    if (HAS_GATE) {
        compare_with_state(packet, size, x);
        if (!pass_gate(self, packet, size, timers[timer] > timer_limits[timer])) return false;
        apply_jumps(self, packet, size, x);
    }
    compute_gain(get_plant(self, packet->timestamp), timers, timer, packet, size, columns);
    compare_with_state(packet, size, x);
    for (int32_t k = 0; k < size; k++) {
        add_vector(packet[k].innovation, columns[k], x);
        update.samples[k] = &packet[k];
        update.gains[k] = columns[k];
    }
    check_samples(self, &update);
    if (is_tracking(self)) track_correction(self, &update);
    for (int32_t k = 0; k < size; k++) {
        count_applied(self, &packet[k]);
        if (packet[k].delay < WINDOW) COUNT(packet[k].sensor, held);
    }
    return true;
}

LOCAL void finalize_checkpoint(runtime *self, int32_t cell)
{
    netlmi_private_estimator *estimator = &self->estimator;
    checkpoint *point = &estimator->checkpoints[cell];
    int32_t timers[TIMERS];
    predict_checkpoint(self, &estimator->checkpoints[BASE], point->timestamp, point);
    for (int32_t timer = 0; timer < TIMERS; timer++) timers[timer] = estimator->timers[timer] + 1;
    for (int32_t timer = 0; timer < TIMERS; timer++) {
        sample packet[SENSORS];
        int32_t size = 0;
        for (int32_t i = 0; i < SENSORS; i++) {
            const int32_t index = timer_indices[i] == timer ? find_sensor(point, i) : point->count;
            if (index == point->count) continue;
            UNCOUNT(i, pending);
            packet[size++] = point->samples[index];
        }
        for (int32_t k = 0; size < timer_sizes[timer] && k < size; k++) COUNT(packet[k].sensor, too_old);
        if (size < timer_sizes[timer] || !apply_samples(self, packet, timer, timers, point->x)) continue;
        timers[timer] = 0;
        estimator->is_corrected = true;
        for (int32_t k = 0; k < size; k++) {
            point->samples[find_sensor(point, packet[k].sensor)].is_designed = true;
        }
    }
}
#endif
