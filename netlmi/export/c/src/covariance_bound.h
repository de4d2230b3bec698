/* The bound that a variance bank proves on the error's covariance, for white signals. */
#pragma once

#include "records.h"

#if IS_SCHEDULED && HAS_COVARIANCE_BOUND
LOCAL void add_class_covariance(int32_t exit_class, real weight, real (*matrix)[N])
{
    const real *entry = covariance_roots[exit_class]; /* upper triangular, column by column */
    for (int32_t j = 0; j < N; j++) {
        real column[N] = {0};
        for (int32_t k = 0; k <= j; k++) column[k] = *entry++;
        add_outer_product(weight, column, matrix);
    }
}

/* Write the bound `gap` periods after the last update. */
LOCAL void compute_covariance_bound(const runtime *self, int32_t gap, real (*matrix)[N])
{
    clear_bytes(matrix, sizeof(real[N][N]));
    add_class_covariance(self->estimator.exit_class, 1, matrix);
    while (gap--) predict_white_covariance(NULL, matrix);
}

/* The tables end at the longest designed gap. Beyond it, the bound is propagated in each period. */
INLINE void advance_covariance_bound(runtime *self)
{
    const int32_t gap = self->estimator.gap;
    if (gap == MAX_GAP + 1) compute_covariance_bound(self, MAX_GAP, self->estimator.bound);
    if (gap > MAX_GAP) predict_white_covariance(NULL, self->estimator.bound);
}

LOCAL void add_covariance(const runtime *self, int32_t exit_class, real weight, real (*matrix)[N])
{
    real within_tables[N][N];
    const bool is_propagated = self->estimator.gap > MAX_GAP;
    if (exit_class != SAME_CLASS) {
        add_class_covariance(exit_class, weight, matrix);
        return;
    }
    if (!is_propagated) compute_covariance_bound(self, self->estimator.gap, within_tables);
    for (int32_t r = 0; r < N; r++) {
        add_vector(weight, is_propagated ? self->estimator.bound[r] : within_tables[r], matrix[r]);
    }
}

LOCAL void compute_output_variances(const runtime *self, real *variances)
{
    const int32_t gap = self->estimator.gap;
    for (int32_t k = 0; k < OUTPUTS; k++) {
        variances[k] = gap <= MAX_GAP
                           ? output_variances[self->estimator.exit_class][gap][k]
                           : replace_nan(project_matrix(&self->estimator.bound[0][0], output_rows[k]));
    }
}

/* The bound on the variance of an innovation at its whole delay. */
INLINE real compute_innovation_variance(const runtime *self, const sample *measured)
{
    const int32_t gap = self->estimator.gap, sensor = measured->sensor;
    if (gap <= MAX_GAP) {
        return sample_variances[self->estimator.exit_class][gap - 1][sensor][measured->delay];
    }
    real row[N] = {0};
    add_row(1, &H, sensor * DEPTH + measured->delay, row);
    const real variance = replace_nan(project_matrix(&self->estimator.bound[0][0], row));
    return variance + noise_rms[sensor] * noise_rms[sensor];
}
#elif !IS_KALMAN
/* The other fixed gains have no proved covariance. */
LOCAL void add_covariance(const runtime *self, int32_t exit_class, real weight, real (*matrix)[N])
{
    (void)self, (void)exit_class, (void)weight;
    for (int32_t r = 0; r < N; r++) matrix[r][r] = get_infinity();
}

LOCAL void compute_output_variances(const runtime *self, real *variances)
{
    (void)self;
    for (int32_t k = 0; k < OUTPUTS; k++) variances[k] = get_infinity();
}
#endif
