/* The history of the known inputs, with their dead times and their uncertainty. */
#pragma once

#include "model.h"

enum { VALUES, UNCERTAINTY };

/* The row that was given `age` periods ago. The age 0 is u_now. */
INLINE int32_t find_input_row(const runtime *self, int32_t age)
{
    const int32_t row = self->inputs.newest_row - age;
    return row < 0 ? row + HISTORY_ROWS : row;
}

/* The model's input k, or its uncertainty, in the period that starts at the time `period`. */
INLINE real get_input(const runtime *self, int kind, int64_t period, int32_t k)
{
    const int32_t age = (int32_t)(get_time(self) - period) + input_lags[k];
    return self->inputs.rows[kind][find_input_row(self, age)][k % GIVEN_SLOTS];
}

/* The sum over the given inputs that act at the time `time - fraction`, each times its weight. */
LOCAL real sum_acting_inputs(const runtime *self, int kind, const real *weights, int64_t time,
                             real fraction)
{
    real sum = 0;
    for (int32_t k = 0; k < GIVEN; k++) {
        const int64_t offset = floor_real(TIME_TOLERANCE - fraction - dead_time_fractions[k]);
        const real term = weights[k] * get_input(self, kind, time + offset, k);
        sum += kind == UNCERTAINTY ? abs_real(term) : term;
    }
    return sum;
}

/* x = A x + Bu u, for the period that starts at the time `period`. */
INLINE void predict_state(const runtime *self, int64_t period, real *x)
{
    real u[INPUT_SLOTS] = {0};
    for (int32_t k = 0; k < INPUTS; k++) u[k] = get_input(self, VALUES, period, k);
    advance_state(get_plant(self, period + 1), u, x);
}

/* Record the inputs of the period that has just ended. Return whether the past was unknown and
 * matters: it lay anywhere between zero and the first input. */
INLINE bool append_inputs(runtime *self, const real *u)
{
    netlmi_private_inputs *inputs = &self->inputs;
    const int32_t row = inputs->newest_row, next = row + 1 == HISTORY_ROWS ? 0 : row + 1;
    bool is_past_uncertain = false;
    for (int32_t k = 0; k < GIVEN; k++) {
        const real value = u ? u[k] : 0;
        for (int32_t r = 0; !inputs->is_past_known && value != 0 && r < HISTORY_ROWS; r++) {
            inputs->rows[UNCERTAINTY][r][k] = r == row ? 0 : abs_real(value);
            is_past_uncertain = true;
        }
        inputs->rows[VALUES][row][k] = value;
        inputs->rows[VALUES][next][k] = inputs->has_next_present ? inputs->next_present[k] : value;
        inputs->rows[UNCERTAINTY][next][k] = 0;
    }
    if (is_past_uncertain) inputs->last_uncertain_period = MAX_LAG - 1;
    inputs->newest_row = next;
    inputs->is_past_known = true;
    inputs->has_next_present = false;
    return is_past_uncertain;
}

/* If the last value of input k is at a limit of its valid range, mark it as uncertain. */
LOCAL bool mark_saturated_input(runtime *self, int32_t k)
{
    const int32_t row = find_input_row(self, 1);
    const real value = self->inputs.rows[VALUES][row][k];
    if (input_ranges[k][0] < value && value < input_ranges[k][1]) return false;
    self->inputs.rows[UNCERTAINTY][row][k] = saturation_errors[k];
    self->inputs.last_uncertain_period = get_time(self) - 1 + MAX_LAG;
    return true;
}
