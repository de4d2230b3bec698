/* In single precision, the error bound includes the rounding of the model, the estimate and the
 * generators. Each sum errs by at most SUM_ROUNDING times the magnitudes of its terms. */
#pragma once

#include "records.h"
#include "zonotope.h"

#if HAS_ERROR_BOUND
#define GENERATOR_ROUNDINGS 4 /* the generators count more, for their order reductions */

/* The estimates and the inputs within the window are no larger than these slowly fading peaks. */
LOCAL void update_peaks(runtime *self, const real *x)
{
    const real fading = 1 - (real)0.125 / (WINDOW + DEPTH), headroom = (real)1.4;
    bound_state *bound = &self->bound;
    for (int32_t k = 0; k < N; k++) {
        bound->state_peaks[k] = max_real(fading * bound->state_peaks[k], headroom * abs_real(x[k]));
    }
    for (int32_t k = 0; k < INPUTS; k++) {
        const real input = abs_real(get_input(self, VALUES, get_time(self) - 1, k));
        bound->input_peaks[k] = max_real(fading * bound->input_peaks[k], headroom * input);
    }
}

/* The magnitude of each entry in the sums of this period. */
LOCAL void compute_magnitudes(const bound_state *bound, real *magnitudes)
{
    for (int32_t k = 0; k < N; k++) magnitudes[k] = bound->magnitudes[k] + bound->state_peaks[k];
}

LOCAL void measure_generators(bound_state *bound)
{
    real sums[N] = {0};
    for (int32_t j = 0; j < bound->next_index; j++) {
        UNROLL_VECTOR
        for (int32_t k = 0; k < N; k++) sums[k] += abs_real(bound->columns[j][k]);
    }
    scale_vector(GENERATOR_ROUNDINGS, sums, bound->magnitudes);
}

LOCAL void compute_prediction_rounding(const bound_state *bound, real *rounding)
{
    real magnitudes[N];
    compute_magnitudes(bound, magnitudes);
    for (int32_t k = 0; k < N; k++) {
        const real terms = sum_row_terms(&A, k, magnitudes) + sum_row_terms(&Bu, k, bound->input_peaks);
        rounding[k] = SUM_ROUNDING * terms;
    }
}

/* The sum of the magnitudes of the terms in the sample's H x. */
LOCAL real sum_reading_terms(const sample *measured, const real *x)
{
    real row[N], sum = sum_row_terms(&H, measured->sensor * DEPTH + measured->anchor, x);
    if (measured->fraction == 0) return sum;
    get_sample_row(measured, row);
    for (int32_t k = 0; k < N; k++) sum += 2 * abs_real(row[k] * x[k]);
    return sum;
}

LOCAL real compute_innovation_rounding(const bound_state *bound, const sample *measured,
                                       const real *magnitudes)
{
    real terms = abs_real(measured->value) + abs_real(offsets[measured->sensor]) +
                 abs_real(measured->innovation) + sum_reading_terms(measured, magnitudes);
    for (int32_t k = 0; k < GIVEN; k++) {
        terms += abs_real(feedthrough[measured->sensor][k]) * bound->input_peaks[k];
    }
    for (int32_t index = -1; INPUTS && (index < measured->anchor || index <= 0); index++) {
        for (int32_t k = 0; k < INPUTS; k++) {
            const real weight = abs_real(compute_input_weight(measured, index, k));
            terms += (real)(measured->anchor + 1) * weight * bound->input_peaks[k];
        }
    }
    return SUM_ROUNDING * terms;
}

LOCAL void add_correction_rounding(bound_state *bound, const correction *update)
{
    real magnitudes[N], earlier[N];
    compute_magnitudes(bound, magnitudes);
    copy_vector(bound->rounding, earlier);
    add_vector(SUM_ROUNDING, magnitudes, bound->rounding);
    for (int32_t s = 0; s < update->count; s++) {
        const sample *measured = update->samples[s];
        const real error = compute_innovation_rounding(bound, measured, magnitudes) +
                           sum_reading_terms(measured, earlier);
        for (int32_t k = 0; k < N; k++) bound->rounding[k] += abs_real(update->gains[s][k]) * error;
    }
}

/* At the end of a period, the ellipsoid absorbs its rounding. */
LOCAL void enclose_rounding(bound_state *bound)
{
    for (int32_t j = 0; j < N; j++) {
        real *segment = bound->work[N + j];
        for (int32_t k = 0; k < N; k++) segment[k] = k == j ? bound->rounding[j] : 0;
        project_error(segment);
    }
    enclose_segments(bound, N);
}

LOCAL real sum_magnitudes(const real *row, const real *sizes)
{
    real sum = 0;
    for (int32_t k = 0; k < N; k++) sum += abs_real(row[k]) * sizes[k];
    return sum;
}
#endif
