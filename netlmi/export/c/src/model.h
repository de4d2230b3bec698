/* The coordinates of the estimate, and the covariance of the estimation error e. */
#pragma once

#include "dynamics.h"

/* Project the unobservable modes out of an error of the estimate. */
LOCAL void project_error(real *error)
{
    if (HAS_PROJECTION) transform_vector(&projection, error);
}

LOCAL void convert_from_user(real *x)
{
    if (HAS_OWN_COORDINATES) transform_vector(&from_user, x);
}

/* The whole vector for these named states, if they had never moved. */
LOCAL void extend_state(const real *state, real *z)
{
    for (int32_t k = 0; k < N; k++) z[k] = multiply_row(&stationary, k, state);
}

LOCAL void transpose_matrix(real (*matrix)[N])
{
    for (int32_t r = 0; r < N; r++) {
        for (int32_t c = 0; c < r; c++) {
            const real entry = matrix[r][c];
            matrix[r][c] = matrix[c][r];
            matrix[c][r] = entry;
        }
    }
}

/* matrix += weight v v' */
LOCAL void add_outer_product(real weight, const real *v, real (*matrix)[N])
{
    for (int32_t r = 0; r < N; r++) {
        if (v[r] != 0) add_vector(weight * v[r], v, matrix[r]);
    }
}

/* row matrix row' */
LOCAL real project_matrix(const real *matrix, const real *row)
{
    real sum = 0;
    for (int32_t r = 0; r < N; r++) {
        if (row[r] != 0) sum += row[r] * multiply_vectors(matrix + r * N, row);
    }
    return sum;
}

/* matrix = A matrix A', for a symmetric matrix. */
LOCAL void predict_matrix(const real *plant, real (*matrix)[N])
{
    for (int32_t side = 0; side < 2; side++) {
        if (side) transpose_matrix(matrix);
        for (int32_t r = 0; r < N; r++) predict_error(plant, matrix[r]);
    }
}

/* One period of a covariance of e, with the white disturbances. */
LOCAL void predict_white_covariance(const real *plant, real (*matrix)[N])
{
    predict_matrix(plant, matrix);
    for (int32_t c = 0; c < WHITE_CHANNELS; c++) add_outer_product(1, get_disturbance_column(plant, c), matrix);
}
