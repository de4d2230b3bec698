/* What an estimator reports to the monitor, and what the monitor asks of it. */
#pragma once

#include "measurement.h"

/* One update, in which the error becomes e - L (H e + the samples' noises). */
typedef struct {
    int32_t count;
    sample *samples[SENSORS];
    const real *gains[SENSORS]; /* the columns of L */
    /* If the gain is not a designed one and the estimator has a proved covariance: the class of
     * the covariance that it continues from, or SAME_CLASS. Otherwise NONE. */
    int32_t next_class;
    bool is_borrowed;
} correction;

#define SAME_CLASS (-2)
#define HAS_DENSE_ROWS (N <= 8)

/* e = (I - L H) e, for `count` errors. A short row of H is quicker dense than sparse. */
LOCAL void correct_errors(const correction *update, real (*errors)[N], int32_t count)
{
    const int32_t sample_count = IS_KALMAN ? 1 : update->count;
    real rows[HAS_DENSE_ROWS ? SENSORS : 1][N], readings[SENSORS] = {0};
    for (int32_t s = 0; HAS_DENSE_ROWS && s < sample_count; s++) {
        get_sample_row(update->samples[s], rows[s]);
    }
    for (int32_t j = 0; j < count; j++) {
        for (int32_t s = 0; s < sample_count; s++) {
            readings[s] = HAS_DENSE_ROWS ? multiply_vectors(rows[s], errors[j])
                                          : multiply_sample_row(update->samples[s], errors[j]);
        }
        real error[N]; /* a local copy stays in registers */
        copy_vector(errors[j], error);
        for (int32_t s = 0; s < sample_count; s++) add_vector(-readings[s], update->gains[s], error);
        copy_vector(error, errors[j]);
    }
}

/* Each estimator defines these two. The first writes the outputs' variances for white signals. */
LOCAL void compute_output_variances(const runtime *self, real *variances);

/* Add its covariance of e times `weight`, for SAME_CLASS, or else the one after that class. */
LOCAL void add_covariance(const runtime *self, int32_t exit_class, real weight, real (*matrix)[N]);
