/* The matrices of each period. With scheduling variables, a `plant` holds them all in one array:
 * the columns of A, Bu and B, and then the rows of Cy, C, D and the outputs' D. Such a model has no
 * projection, so the error has the estimate's matrices. Without them, every `plant` is NULL. */
#pragma once

#include "arithmetic.h"
#include "tables.h"

INLINE int64_t get_time(const runtime *self) { return (int64_t)self->counters.periods; }

#if IS_VARYING
#define BU_OFFSET (N * N)
#define B_OFFSET (BU_OFFSET + INPUTS * N)
#define CY_OFFSET (B_OFFSET + CHANNELS * N)
#define C_OFFSET (CY_OFFSET + OUTPUTS * N)
#define D_OFFSET (C_OFFSET + SENSORS * N)
#define OUTPUT_D_OFFSET (D_OFFSET + SENSORS * GIVEN)
#define SELECT_VARYING(varying, constant) (varying)

/* The plant of the period that ends at `time`, or of the nearest period of the run. */
INLINE const real *get_plant(const runtime *self, int64_t time)
{
    const int64_t age = get_time(self) - (time < 1 ? 1 : time);
    const int32_t row = self->dynamics.newest_row - (age < 0 ? 0 : (int32_t)age);
    if (!get_time(self)) return nominal_plant;
    return self->dynamics.plants[row < 0 ? row + PLANT_ROWS : row];
}

/* Only the entries that vary are written later. */
LOCAL void start_dynamics(runtime *self)
{
    for (int32_t row = 0; row < PLANT_ROWS; row++) {
        for (int32_t k = 0; k < PLANT_SIZE; k++) self->dynamics.plants[row][k] = nominal_plant[k];
    }
}

/* Interpolate the plant of a new period. A value outside its range counts as the nearest limit. */
LOCAL void append_plant(runtime *self, const real *values)
{
    netlmi_private_dynamics *dynamics = &self->dynamics;
    real weights[1 << VARIABLES] = {1};
    int32_t points[1 << VARIABLES] = {0};
    for (int32_t v = 0; v < VARIABLES; v++) {
        const real *axis = grid_knots + grid_starts[v];
        const int32_t count = grid_starts[v + 1] - grid_starts[v];
        int32_t cell = 0;
        for (int32_t end = count - 1; end - cell > 1;) {
            const int32_t middle = (cell + end) / 2;
            *(values[v] >= axis[middle] ? &cell : &end) = middle;
        }
        const real fraction = min_real(max_real((values[v] - axis[cell]) / (axis[cell + 1] - axis[cell]), 0), 1);
        for (int32_t k = (1 << v) - 1; k >= 0; k--) {
            points[2 * k] = points[k] * count + cell;
            points[2 * k + 1] = points[2 * k] + 1;
            weights[2 * k + 1] = weights[k] * fraction;
            weights[2 * k] = weights[k] * (1 - fraction);
        }
    }
    dynamics->newest_row = dynamics->newest_row + 1 == PLANT_ROWS ? 0 : dynamics->newest_row + 1;
    for (int32_t j = 0; j < VARYING_ENTRIES; j++) {
        real sum = 0;
        UNROLL
        for (int32_t k = 0; k < 1 << VARIABLES; k++) sum += weights[k] * plant_table[points[k]][j];
        dynamics->plants[dynamics->newest_row][varying_indices[j]] = sum;
    }
}

/* x = A x */
INLINE void multiply_transition(const real *plant, real *x)
{
    real product[N];
    scale_vector(x[0], plant, product);
    UNROLL_VECTOR
    for (int32_t k = 1; k < N; k++) add_vector(x[k], plant + k * N, product);
    copy_vector(product, x);
}

/* row = row A */
INLINE void multiply_row_by_transition(const real *plant, real *row)
{
    real product[N];
    UNROLL_VECTOR
    for (int32_t k = 0; k < N; k++) product[k] = multiply_vectors(row, plant + k * N);
    copy_vector(product, row);
}
#else
#define SELECT_VARYING(varying, constant) ((void)plant, (constant))

INLINE const real *get_plant(const runtime *self, int64_t time)
{
    (void)self, (void)time;
    return NULL;
}
#endif

INLINE const real *get_present_plant(const runtime *self) { return get_plant(self, get_time(self)); }

/* The plant of the period that contains the sample's instant. */
INLINE const real *get_sample_plant(const runtime *self, const sample *measured)
{
    return get_plant(self, measured->timestamp + (measured->fraction < 0));
}

/* The effect of a disturbance on the error. */
INLINE const real *get_disturbance_column(const real *plant, int32_t channel)
{
    return SELECT_VARYING(plant + B_OFFSET + channel * N, error_B[channel]);
}

/* The effect of an error of the model's input k. */
INLINE const real *get_input_column(const real *plant, int32_t k)
{
    return SELECT_VARYING(plant + BU_OFFSET + k * N, error_Bu[k]);
}

INLINE const real *get_output_row(const real *plant, int32_t output)
{
    return SELECT_VARYING(plant + CY_OFFSET + output * N, output_rows[output]);
}

INLINE const real *get_feedthrough(const real *plant, int32_t sensor)
{
    return SELECT_VARYING(plant + D_OFFSET + sensor * GIVEN, feedthrough[sensor]);
}

INLINE const real *get_output_feedthrough(const real *plant, int32_t output)
{
    return SELECT_VARYING(plant + OUTPUT_D_OFFSET + output * GIVEN, output_feedthrough[output]);
}

/* x = A x + Bu u */
INLINE void advance_state(const real *plant, const real *u, real *x)
{
#if IS_VARYING
    multiply_transition(plant, x);
    for (int32_t k = 0; k < INPUTS; k++) add_vector(u[k], get_input_column(plant, k), x);
#else
    (void)plant;
    transform_vector(&A, x);
    add_product(&Bu, u, x);
#endif
}

/* y = Cy x */
INLINE void compute_outputs(const real *plant, const real *x, real *y)
{
    real outputs[OUTPUTS] = {0};
    if (!IS_VARYING) add_product(&Cy, x, outputs);
    for (int32_t k = 0; k < OUTPUTS; k++) {
        y[k] = IS_VARYING ? multiply_vectors(get_output_row(plant, k), x) : outputs[k];
    }
}

/* e = A e */
INLINE void predict_error(const real *plant, real *error)
{
    SELECT_VARYING(multiply_transition(plant, error), transform_vector(&error_A, error));
}

/* row = row A, for the error's A. */
LOCAL void carry_row_back(const real *plant, real *row)
{
    SELECT_VARYING(multiply_row_by_transition(plant, row), transform_vector(&error_A_transposed, row));
}
