/* The one path from a sample to its innovation. A sample lies phi periods after its anchor k:
 *     predicted = r(k) + phi slope + phi (phi - 1) / 2 curvature */
#pragma once

#include "inputs.h"

#if IS_VARYING
#define GET_SAMPLE_TERM(measured, name) ((measured)->name)

INLINE real multiply_sample_row(const sample *measured, const real *x)
{
    return multiply_vectors(measured->row, x);
}

INLINE void get_sample_row(const sample *measured, real *row) { copy_vector(measured->row, row); }
#else
#define GET_SAMPLE_TERM(measured, name) (name[(measured)->sensor])

/* The sample's row H times a vector. */
LOCAL real multiply_interpolated_row(const sample *measured, const real *x)
{
    const int32_t sensor = measured->sensor, anchor = measured->anchor;
    const real reading = multiply_row(&H, sensor * DEPTH + anchor, x);
    const real next = anchor ? multiply_row(&H, sensor * DEPTH + anchor - 1, x)
                             : multiply_row(&next_rows, sensor, x);
    real sum = reading + measured->slope_weight * (next - reading);
    if (CURVATURE_DEPTH && measured->curvature_weight != 0) {
        sum += measured->curvature_weight *
               multiply_row(&curvature_rows, sensor * CURVATURE_DEPTH + anchor, x);
    }
    return sum;
}

INLINE real multiply_sample_row(const sample *measured, const real *x)
{
    if (measured->slope_weight != 0 || measured->curvature_weight != 0) {
        return multiply_interpolated_row(measured, x);
    }
    return multiply_row(&H, measured->sensor * DEPTH + measured->anchor, x);
}

/* Write H as a dense row. */
LOCAL void get_sample_row(const sample *measured, real *row)
{
    const int32_t sensor = measured->sensor, anchor = measured->anchor;
    const real phi = measured->slope_weight;
    for (int32_t k = 0; k < N; k++) row[k] = 0;
    add_row(1 - phi, &H, sensor * DEPTH + anchor, row);
    if (phi != 0 && anchor) add_row(phi, &H, sensor * DEPTH + anchor - 1, row);
    if (phi != 0 && !anchor) add_row(phi, &next_rows, sensor, row);
    if (CURVATURE_DEPTH && measured->curvature_weight != 0) {
        add_row(measured->curvature_weight, &curvature_rows, sensor * CURVATURE_DEPTH + anchor, row);
    }
}
#endif

/* What a signal of the period `index` after the anchor adds to H z. The sample has not seen it.
 * `responses` holds one signal's, for the delays 0, 1, ..., `stride` apart. */
INLINE real compute_lag_weight(const sample *measured, const real *responses, int32_t stride,
                               int32_t index)
{
    const real phi = measured->slope_weight;
    const real weight = (1 - phi) * responses[(index + 1) * stride];
    return index ? weight + phi * responses[index * stride] : weight;
}

/* With a fraction in its dead time, the given input j switches within the period, where the reading
 * has a kink. Return what the interpolation misses of its older value less its newer one. */
LOCAL real compute_switch_weight(const sample *measured, int32_t j)
{
    const real *responses = GET_SAMPLE_TERM(measured, slope_inputs);
    const real *curvatures = GET_SAMPLE_TERM(measured, input_curvature);
    const int32_t older = j + INPUTS - GIVEN;
    const real phi = measured->slope_weight, width = dead_time_fractions[j];
    const real curvature = curvatures[j] + curvatures[older];
    const real slope = responses[j] + responses[older] - curvature / 2;
    const real overlap = phi >= 0 ? min_real(phi, width) : min_real(phi + 1 - width, 0);
    const real lever = phi >= 0 ? phi - overlap / 2 : overlap / 2;
    const real interpolated = phi * responses[older] + measured->curvature_weight * curvatures[older];
    return overlap * (slope + curvature * lever) - interpolated;
}

/* The weight of input k in the period `index` after the anchor, from -1 on. */
LOCAL real compute_input_weight(const sample *measured, int32_t index, int32_t k)
{
    const int32_t sensor = measured->sensor, anchor = measured->anchor;
    const real phi = measured->slope_weight, curvature_weight = measured->curvature_weight;
    const real slope_weight = phi * GET_SAMPLE_TERM(measured, slope_inputs)[k];
    real weight = 0;
    if (index >= 0 && index < anchor) {
        if (HAS_LAG_TERMS) {
            const real *responses = &input_responses[0][0][0] + sensor * DEPTH * INPUTS + k;
            weight -= compute_lag_weight(measured, responses, INPUTS, index);
        }
        if (CURVATURE_DEPTH > 1 && curvature_weight != 0) {
            weight -= curvature_weight * curvature_input_responses[sensor][index + 1][k];
        }
    }
    if (index == (phi < 0 ? -1 : 0)) { /* the sample's own period */
        if (!anchor || phi < 0) weight += slope_weight;
        weight += curvature_weight * GET_SAMPLE_TERM(measured, input_curvature)[k];
        if (INPUTS > GIVEN && measured->fraction != 0) {
            weight += (real)(k < GIVEN ? -1 : 1) * compute_switch_weight(measured, k % GIVEN_SLOTS);
        }
    }
    return index == 0 && anchor && phi < 0 ? weight - slope_weight : weight;
}

LOCAL void compute_input_effect(const runtime *self, sample *measured, int64_t time)
{
    const int64_t start = time - measured->anchor;
    const bool is_uncertain = start - 1 <= self->inputs.last_uncertain_period;
    measured->input_effect = measured->lag_input_error = 0;
    for (int32_t index = -1; index < measured->anchor || index <= 0; index++) {
        for (int32_t k = 0; k < INPUTS; k++) {
            const real weight = compute_input_weight(measured, index, k);
            measured->input_effect += weight * get_input(self, VALUES, start + index, k);
            if (!is_uncertain) continue;
            measured->lag_input_error +=
                abs_real(weight) * get_input(self, UNCERTAINTY, start + index, k);
        }
    }
    if (is_uncertain) measured->is_irregular = true;
}

LOCAL void interpolate_row(sample *measured, int32_t delay)
{
    const int32_t sensor = measured->sensor;
    const real fraction = measured->fraction;
    const int32_t anchor = delay + (fraction > 0 && delay < max_delays[sensor] && DEPTH > 1);
    const real phi = (real)(anchor - delay) - fraction;
    /* Looking ahead misses one period's disturbances. Extrapolating back repeats another's too. */
    const int32_t unknown_periods = !anchor ? 1 : phi < 0 ? 2 : IS_DIFFUSION;
    const real distance = IS_DIFFUSION ? sqrt_real(abs_real(fraction)) : abs_real(fraction);
    measured->anchor = anchor;
    measured->slope_weight = phi;
    measured->curvature_weight = anchor < CURVATURE_DEPTH ? phi * (phi - 1) / 2 : 0;
    measured->interpolation_rms = (real)unknown_periods * distance * GET_SAMPLE_TERM(measured, step_noise);
    if (IS_VARYING || !CURVATURE_DEPTH || measured->curvature_weight == 0) return;
    measured->interpolation_rms +=
        abs_real(measured->curvature_weight) * curvature_noise[sensor][anchor];
}

#if IS_VARYING
/* Derive from the plant what the tables hold for a constant one, and interpolate the row. */
LOCAL void compute_sample_terms(const real *plant, sample *measured)
{
    const real *C = plant + C_OFFSET + measured->sensor * N;
    real slope[N], curvature[N], curvature_noise_rms = 0;
    copy_vector(C, measured->row);
    measured->step_noise = 0;
    for (int32_t k = 0; k < INPUTS; k++) measured->slope_inputs[k] = measured->input_curvature[k] = 0;
    if (measured->fraction == 0) return;
    copy_vector(C, slope);
    carry_row_back(plant, slope);
    add_vector(-1, C, slope);
    copy_vector(slope, curvature);
    carry_row_back(plant, curvature);
    add_vector(-1, slope, curvature);
    for (int32_t k = 0; k < INPUTS; k++) {
        measured->slope_inputs[k] = multiply_vectors(C, get_input_column(plant, k));
        measured->input_curvature[k] = multiply_vectors(slope, get_input_column(plant, k));
    }
    for (int32_t c = 0; c < CHANNELS; c++) {
        measured->step_noise += abs_real(multiply_vectors(C, get_disturbance_column(plant, c)));
        curvature_noise_rms += abs_real(multiply_vectors(slope, get_disturbance_column(plant, c)));
    }
    interpolate_row(measured, 0);
    add_vector(measured->slope_weight, slope, measured->row);
    add_vector(measured->curvature_weight, curvature, measured->row);
    measured->interpolation_rms += abs_real(measured->curvature_weight) * curvature_noise_rms;
}
#endif

/* Set the sample's row and input effect, for an estimate `delay` periods after its timestamp. */
INLINE void linearize(const runtime *self, sample *measured, int32_t delay)
{
    measured->anchor = delay;
#if IS_VARYING
    compute_sample_terms(get_sample_plant(self, measured), measured);
#else
    if (measured->fraction != 0) interpolate_row(measured, delay);
#endif
    if (INPUTS && (measured->fraction != 0 || (delay && HAS_LAG_TERMS))) {
        compute_input_effect(self, measured, measured->timestamp + delay);
    }
}

/* Set and return the innovation of a linearized sample. `estimate` is H z. */
INLINE real compute_innovation(sample *measured, real estimate)
{
    real innovation = (INPUTS ? measured->value - measured->input_effect : measured->value) - estimate;
    const real wrap_period = HAS_WRAPS ? wrap_periods[measured->sensor] : 0;
    if (wrap_period > 0 && abs_real(innovation) < (real)4503599627370496.0 * wrap_period) {
        innovation -= wrap_period * (real)floor_real(innovation / wrap_period + (real)0.5);
    }
    return measured->innovation = innovation;
}

/* Subtract D u from the value of a new sample. */
LOCAL void subtract_feedthrough(const runtime *self, sample *measured)
{
    const real *D = get_feedthrough(get_sample_plant(self, measured), measured->sensor);
    const int64_t time = measured->timestamp;
    measured->value -= sum_acting_inputs(self, VALUES, D, time, measured->fraction);
    if (time - 1 > self->inputs.last_uncertain_period) return;
    measured->input_error += sum_acting_inputs(self, UNCERTAINTY, D, time, measured->fraction);
    measured->is_irregular = true;
}

/* Write column j of the sensor's error directions, scaled so that H times them has the norm 1.
 * Return H times that column. `norm` is the result of compute_direction_norm. */
LOCAL real scale_error_direction(const sample *measured, int32_t j, real norm, real *direction)
{
    real state[STATES] = {0};
    add_row(norm > 0 ? 1 / norm : 0, &error_directions, measured->sensor * STATES + j, state);
    extend_state(state, direction);
    return multiply_sample_row(measured, direction);
}

LOCAL real compute_direction_norm(const sample *measured)
{
    real direction[N], square = 0;
    for (int32_t j = 0; j < STATES; j++) {
        const real reading = scale_error_direction(measured, j, 1, direction);
        square += reading * reading;
    }
    return sqrt_real(square);
}
