/* Selects the samples that are finite, in time, new and valid, and decorrelates their noises. */
#pragma once

#include "model.h"

#define COUNT(sensor, name) (self->counters.name++, self->sensor_counters[sensor].name++)
#define UNCOUNT(sensor, name) (self->counters.name--, self->sensor_counters[sensor].name--)

/* The faults of a sensor that expire if it stays silent. */
LOCAL const uint32_t expiring_faults[4] = {NETLMI_FAULT_INCONSISTENT, NETLMI_FAULT_REFUSED,
                                           NETLMI_FAULT_FROZEN, NETLMI_FAULT_TRAFFIC};

/* The number of periods for which a sample represents its sensor's condition. */
LOCAL int64_t compute_timeout(const runtime *self, int32_t sensor)
{
    const uint64_t received = self->sensor_counters[sensor].received;
    const int64_t mean_interval = (int64_t)(self->counters.periods / (received ? received : 1));
    const int64_t timeout = TIMEOUT_INTERVALS * mean_interval;
    return timeout > min_timeouts[sensor] ? timeout : min_timeouts[sensor];
}

LOCAL void add_fault_until(runtime *self, uint32_t kind, int32_t sensor, int64_t expiry)
{
    self->validator.sensors[sensor].faults |= kind;
    self->validator.has_faults = true;
    for (int k = 0; k < 4; k++) {
        if (kind == expiring_faults[k]) self->validator.sensors[sensor].expiry[k] = expiry;
    }
}

LOCAL void add_fault(runtime *self, uint32_t kind, int32_t sensor)
{
    add_fault_until(self, kind, sensor, get_time(self) + compute_timeout(self, sensor));
}

INLINE void clear_fault(runtime *self, uint32_t kind, int32_t sensor)
{
    self->validator.sensors[sensor].faults &= ~kind;
}

LOCAL void expire_faults(runtime *self)
{
    self->validator.has_faults = false;
    for (int32_t i = 0; i < SENSORS; i++) {
        for (int k = 0; k < 4; k++) {
            if (get_time(self) > self->validator.sensors[i].expiry[k]) {
                clear_fault(self, expiring_faults[k], i);
            }
        }
        if (self->validator.sensors[i].faults) self->validator.has_faults = true;
    }
}

INLINE void count_applied(runtime *self, const sample *applied)
{
    int64_t *newest = &self->validator.sensors[applied->sensor].newest_timestamp;
    COUNT(applied->sensor, applied);
    if (applied->timestamp < *newest) {
        COUNT(applied->sensor, out_of_order);
    } else {
        *newest = applied->timestamp;
    }
}

/* The cell of a timestamp in its sensor's ring, whose length is a power of two. */
INLINE int32_t find_ring_cell(int32_t sensor, int64_t timestamp)
{
    return ring_starts[sensor] + (int32_t)((uint32_t)timestamp & (uint32_t)ring_masks[sensor]);
}

/* The number of readings that a sensor has delivered with this timestamp. */
INLINE int32_t count_readings(const runtime *self, int32_t cell, int64_t timestamp)
{
    return self->validator.cells[cell].timestamp == timestamp ? self->validator.cells[cell].count : 0;
}

LOCAL bool is_frozen(const runtime *self, int32_t sensor)
{
    const int32_t limit = max_repeats[sensor];
    return limit != NONE && self->validator.sensors[sensor].repeat_count > limit;
}

LOCAL bool is_valid(const runtime *self, int32_t sensor, real reading)
{
    if (!CHECKS_READINGS) return true;
    const bool is_in_range = valid_ranges[sensor][0] <= reading && reading <= valid_ranges[sensor][1];
    return is_in_range && !is_frozen(self, sensor);
}

LOCAL bool check_reading(runtime *self, int32_t sensor, real reading)
{
    int32_t *repeat_count = &self->validator.sensors[sensor].repeat_count;
    const bool is_repeat = self->validator.sensors[sensor].has_reading &&
                           reading == self->validator.sensors[sensor].last_reading;
    *repeat_count = is_repeat ? *repeat_count + (*repeat_count < INT32_MAX) : 0;
    self->validator.sensors[sensor].has_reading = true;
    self->validator.sensors[sensor].last_reading = reading;
    if (is_frozen(self, sensor)) {
        add_fault(self, NETLMI_FAULT_FROZEN, sensor);
    } else {
        clear_fault(self, NETLMI_FAULT_FROZEN, sensor);
    }
    if (is_valid(self, sensor, reading)) return true;
    COUNT(sensor, invalid);
    return false;
}

/* Raise `traffic` while the delays are below one period and half the designed minimum. */
LOCAL void check_delay_unit(runtime *self, int32_t sensor, real delay)
{
    int32_t *count = &self->validator.sensors[sensor].short_delay_count;
    const int32_t min_delay = min_delays[sensor];
    if (delay >= min_real(1, (real)min_delay / 2) || (delay <= 0 && min_delay < 2)) {
        *count = 0;
        clear_fault(self, NETLMI_FAULT_TRAFFIC, sensor);
        return;
    }
    if (*count < SHORT_DELAY_RUN) ++*count;
    if (*count == SHORT_DELAY_RUN) add_fault(self, NETLMI_FAULT_TRAFFIC, sensor);
}

/* Member by member, since a compound literal costs a block fill. */
INLINE void clear_later_stages(sample *usable)
{
#if HAS_CORRELATED_FRACTIONS
    usable->correlated_fraction = 0;
#endif
    usable->anchor = 0;
    usable->input_error = usable->input_effect = usable->lag_input_error = 0;
    usable->slope_weight = usable->curvature_weight = usable->interpolation_rms = 0;
    usable->innovation = usable->variance = usable->noise_variance = usable->jump = 0;
    usable->is_held = usable->is_ambiguous = usable->is_unexplained = usable->is_designed = false;
}

/* Fill in a sample and return true if a packet is usable. stated_noise_rms may be NULL. */
INLINE bool validate_reading(runtime *self, const netlmi_packet *packet, real fraction,
                             const real *stated_noise_rms, sample *usable)
{
    const int32_t sensor = packet->sensor, delay = packet->delay;
    const real reading = packet->value;
    const real noise = stated_noise_rms ? *stated_noise_rms : noise_rms[sensor];
    COUNT(sensor, received);
    if (!is_finite(reading) || (stated_noise_rms && !is_finite(noise * noise))) {
        return COUNT(sensor, not_finite), false;
    }
    if (delay < 0) return COUNT(sensor, future), false;
    if (delay > max_delays[sensor]) return COUNT(sensor, too_old), false;

    const int64_t timestamp = get_time(self) - delay;
    const int32_t cell = find_ring_cell(sensor, timestamp);
    const int32_t rank = count_readings(self, cell, timestamp);
    for (int32_t k = 0; k < rank; k++) {
        if (self->validator.cells[cell].readings[k] != reading) continue;
        COUNT(sensor, duplicates);
        return COUNT(sensor, superseded), false;
    }
    if (rank == MAX_READINGS) return COUNT(sensor, superseded), false;
    self->validator.cells[cell].timestamp = timestamp;
    self->validator.cells[cell].readings[rank] = reading;
    self->validator.cells[cell].count = (uint8_t)(rank + 1);
#if MIXES_NOISES
    const bool is_scaled = stated_noise_rms && raw_noise_rms[sensor] > 0;
    self->validator.cells[cell].noise_scales[rank] = is_scaled ? noise / raw_noise_rms[sensor] : 1;
#endif
    if (HAS_MIN_DELAYS &&
        (self->validator.sensors[sensor].short_delay_count || delay < min_delays[sensor])) {
        check_delay_unit(self, sensor, (real)delay + fraction);
    }
    if (CHECKS_READINGS && !check_reading(self, sensor, reading)) return false;
    clear_later_stages(usable);
    usable->timestamp = timestamp;
    usable->sensor = sensor;
    usable->delay = delay;
    usable->fraction = fraction;
    usable->value = HAS_OFFSETS ? reading - offsets[sensor] : reading;
    usable->noise_rms = noise;
    usable->rank = (uint8_t)rank;
    usable->is_irregular = fraction != 0 || stated_noise_rms;
    usable->is_present = true;
    return true;
}

/* Apply the sample's row of the inverse mixing matrix. Return false if a partner is missing. */
LOCAL bool decorrelate(runtime *self, sample *usable)
{
#if MIXES_NOISES
    const int32_t sensor = usable->sensor, rank = usable->rank;
    const int32_t own_cell = find_ring_cell(sensor, usable->timestamp);
    const real scale = self->validator.cells[own_cell].noise_scales[rank];
    if (raw_noise_rms[sensor] > 0) usable->noise_rms = scale * noise_rms[sensor];
    for (int32_t partner = 0; partner < sensor; partner++) {
        const real weight = inverse_mixing[sensor][partner];
        const int32_t cell = find_ring_cell(partner, usable->timestamp);
        if (weight == 0) continue;
        const real reading = self->validator.cells[cell].readings[rank];
        if (rank >= count_readings(self, cell, usable->timestamp) ||
            !is_valid(self, partner, reading)) {
            return COUNT(sensor, too_old), false;
        }
        const real difference = self->validator.cells[cell].noise_scales[rank] - scale;
        usable->value += weight * (reading - offsets[partner]);
        usable->noise_rms += abs_real(weight * difference) * raw_noise_rms[partner];
        if (difference != 0) usable->is_irregular = true;
    }
#endif
    (void)self;
    (void)usable;
    return true;
}
