/* The Kalman filter's covariance in factored form, so that rounding cannot make it negative. */
#pragma once

#include "measurement.h"

#if !IS_SCHEDULED
#define BASE (WINDOW + 1) /* the checkpoint at or behind the horizon */

typedef netlmi_private_factors factors;

LOCAL void clear_factors(factors *covariance)
{
    clear_bytes(covariance, sizeof *covariance);
    for (int32_t j = 0; j < N; j++) covariance->L[j][j] = 1;
}

/* Add weight v v' to the covariance, by Gentleman's rotations. v is overwritten. */
INLINE void rotate_into_factors(factors *restrict covariance, real *restrict v, real weight)
{
    UNROLL_VECTOR
    for (int32_t j = 0; j < N; j++) {
        const real pivot = v[j], weighted = weight * pivot;
        const real sum = covariance->D[j] + weighted * pivot;
        if (weighted == 0 || sum < TINY) continue;
        const real inverse = 1 / sum, retained = covariance->D[j] * inverse;
        const real added = weighted * inverse;
        real *column = covariance->L[j];
        UNROLL_VECTOR
        for (int32_t k = j + 1; k < N; k++) {
            const real entry = v[k];
            v[k] = entry - pivot * column[k];
            column[k] = retained * column[k] + added * entry;
        }
        covariance->D[j] = sum;
        weight *= retained;
    }
}

LOCAL void add_to_factors(factors *covariance, real *v, real weight)
{
    rotate_into_factors(covariance, v, weight);
}

/* The variance of row x. */
LOCAL real project_factors(const factors *covariance, const real *row)
{
    real variance = 0;
    UNROLL_VECTOR
    for (int32_t j = 0; j < N; j++) {
        real part = row[j];
        UNROLL_VECTOR
        for (int32_t k = j + 1; k < N; k++) part += row[k] * covariance->L[j][k];
        variance += covariance->D[j] * part * part;
    }
    return variance;
}

/* A number of periods has a span for each digit in the radix. Remove and return the next one. */
INLINE int32_t take_span(int32_t *periods)
{
    int32_t unit = 1, first_span = 0;
    while (*periods / unit % SPAN_RADIX == 0) {
        unit *= SPAN_RADIX;
        first_span += SPAN_RADIX - 1;
    }
    const int32_t digit = *periods / unit % SPAN_RADIX;
    *periods -= digit * unit;
    return first_span + digit - 1;
}

/* product = A^k x, for the span of k periods. The entries of x before `first` are zero. */
INLINE void multiply_span(int32_t span, const real *x, int32_t first, real *restrict product)
{
    scale_vector(x[first], span_powers[span][first], product);
    for (int32_t k = first + 1; k < N; k++) {
        if (x[k] != 0) add_vector(x[k], span_powers[span][k], product);
    }
}

#if IS_KALMAN
/* Predict a covariance over the first span of the `periods` before the time `end`, and remove that
 * span from them. `prior` and `posterior` must not be the same. */
LOCAL void predict_factors(const runtime *self, int64_t end, int32_t *periods,
                           const factors *restrict prior, factors *restrict posterior)
{
    real column[N];
#if IS_VARYING
    const real *plant = get_plant(self, end - --*periods);
    clear_factors(posterior);
    for (int32_t j = 0; j < N + CHANNELS; j++) {
        copy_vector(j < N ? prior->L[j] : get_disturbance_column(plant, j - N), column);
        if (j < N) multiply_transition(plant, column);
        rotate_into_factors(posterior, column, j < N ? prior->D[j] : 1);
    }
#else
    const int32_t span = take_span(periods);
    (void)self, (void)end;
    *posterior = span_noises[span];
    for (int32_t j = 0; j < N; j++) {
        multiply_span(span, prior->L[j], j, column);
        rotate_into_factors(posterior, column, prior->D[j]);
    }
#endif
}
#endif

/* Write the regression of a signal on each column of L, given its covariance with the error, which
 * is overwritten. Return the part of the signal's variance that the error does not explain. */
LOCAL real regress_on_factors(const factors *covariance, real *cross, real variance, real *weights)
{
    for (int32_t j = 0; j < N; j++) {
        real state_variance = 0;
        for (int32_t k = 0; k <= j; k++) {
            state_variance += covariance->D[k] * covariance->L[k][j] * covariance->L[k][j];
        }
        weights[j] = cross[j] / (covariance->D[j] + REGULARISATION * state_variance + TINY);
        variance -= weights[j] * cross[j];
        for (int32_t k = j + 1; k < N; k++) cross[k] -= covariance->L[j][k] * cross[j];
    }
    return max_real(variance, 0);
}

/* Bierman's update by one sample whose noise has this variance. `weights` is NULL, or adds to the
 * reading of each column of L. Write the gain, and return the variance of the innovation. */
INLINE real update_factors(factors *restrict covariance, const sample *measured, real variance,
                           const real *weights, real *restrict gain)
{
    real sum[N] = {0}, inverse = 1 / variance;
    UNROLL_VECTOR
    for (int32_t j = N - 1; j >= 0; j--) {
        real *column = covariance->L[j];
        const real reading = multiply_sample_row(measured, column) + (weights ? weights[j] : -(real)0);
        const real part = covariance->D[j] * reading, previous = variance;
        if (part == 0) continue;
        const real previous_inverse = inverse;
        variance += part * reading;
        inverse = 1 / variance;
        covariance->D[j] *= previous * inverse;
        UNROLL_VECTOR
        for (int32_t k = j + 1; k < N; k++) {
            const real entry = column[k];
            column[k] = entry - reading * (sum[k] * previous_inverse);
            sum[k] += entry * part;
        }
        sum[j] = part;
    }
    scale_vector(inverse, sum, gain);
    return variance;
}
#endif
