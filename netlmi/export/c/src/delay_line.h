/* The readings before t = 0, which a delay line holds at the start. */
#pragma once

#include "inputs.h"

/* The effect of the inputs, or of their uncertainty, in the `delay` periods before t = 0. */
LOCAL real sum_past_inputs(const runtime *self, int kind, int32_t sensor, int32_t delay)
{
    real sum = 0;
    for (int32_t index = 0; index < delay; index++) {
        const real *weights = past_input_responses[sensor][IS_REVERSIBLE ? index : delay - 1 - index];
        for (int32_t k = 0; k < INPUTS; k++) {
            const real term = weights[k] * get_input(self, kind, index - delay, k);
            sum += kind == UNCERTAINTY ? abs_real(term) : term;
        }
    }
    return sum;
}

/* The entry of the delay line that the model gives for this state and the past inputs. */
LOCAL real run_backwards(const runtime *self, const real *state, int32_t entry)
{
    const int32_t index = entry - STATES;
    const real reading = multiply_row(&stationary, entry, state) + multiply_row(&drift, entry, state);
    return reading - sum_past_inputs(self, VALUES, line_sensors[index], line_delays[index]);
}

/* Write column j of the initial error: that of a state with these sizes, or of a line's entry. */
LOCAL void build_error_column(const runtime *self, const real *sizes, int32_t j, real *column)
{
    real state[N] = {0};
    if (N == STATES || j < STATES) {
        state[j] = sizes[j];
        convert_from_user(state);
        extend_state(state, column);
    } else {
        copy_vector(state, column);
        column[j] = abs_real(run_backwards(self, self->state, j) - self->state[j]) +
                    sum_row_terms(&drift, j, sizes) + past_disturbances[j];
    }
    project_error(column);
}

/* Count the uncertain inputs between a new sample's instant and t = 0 as its noise. */
LOCAL void add_input_error(const runtime *self, sample *measured)
{
    const int32_t max_delay = max_delays[measured->sensor];
    const int32_t delay = (measured->fraction > 0) - (int32_t)measured->timestamp;
    if (N == STATES || delay <= 0 || !max_delay) return;
    measured->input_error +=
        sum_past_inputs(self, UNCERTAINTY, measured->sensor, delay < max_delay ? delay : max_delay);
    measured->is_irregular = true;
}
