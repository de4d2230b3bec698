/* Turns the silence of a sensor that sends only on change into samples. Silence at a sample instant
 * means that the reading is within the deadband of the last message. That is known once the instant
 * is the sensor's largest delay old. */
#pragma once

#include "monitor.h"

#if HAS_DEADBANDS
LOCAL void report_failure(runtime *self, int32_t sensor)
{
    if (!self->deadbands.channels[sensor].message.is_present) return;
    self->deadbands.channels[sensor].message.is_present = false;
    report_unknown_error(self, NETLMI_FAULT_TRAFFIC, OF_SENSOR(sensor));
    revoke_certificate(self);
}

/* Receive an unvalidated packet of this period. */
LOCAL void record_message(runtime *self, const netlmi_packet *packet, real fraction)
{
    const int32_t sensor = packet->sensor;
    const int64_t timestamp = get_time(self) - packet->delay;
    if (!heartbeats[sensor]) return;
    if (packet->delay >= 0 && packet->delay <= max_delays[sensor]) {
        const netlmi_private_message message = {packet->value, fraction, true};
        self->deadbands.pending[find_ring_cell(sensor, timestamp)] = message;
    } else if (timestamp > self->deadbands.channels[sensor].message_timestamp) {
        report_failure(self, sensor); /* a change that cannot be used */
    }
}

/* After all packets of a period: write the sensor's repeat and return true, if it has one. A
 * heartbeat may be one sample interval late, for jitter, before its sensor has failed. */
LOCAL bool create_repeat(runtime *self, int32_t sensor, netlmi_packet *packet, real *fraction)
{
    netlmi_private_channel *channel = &self->deadbands.channels[sensor];
    const int64_t timestamp = get_time(self) - max_delays[sensor];
    const int64_t silence = timestamp - channel->message_timestamp;
    netlmi_private_message *pending = &self->deadbands.pending[find_ring_cell(sensor, timestamp)];
    if (!heartbeats[sensor]) return false;
    if (pending->is_present) {
        channel->message = *pending;
        channel->message_timestamp = timestamp;
        pending->is_present = false;
    } else if (silence >= heartbeats[sensor] + sample_intervals[sensor]) {
        report_failure(self, sensor);
    } else if (silence >= heartbeats[sensor]) {
        add_fault_until(self, NETLMI_FAULT_TRAFFIC, sensor, get_time(self));
    } else if (channel->message.is_present && silence % sample_intervals[sensor] == 0) {
        packet->sensor = sensor;
        packet->value = channel->message.reading;
        packet->delay = max_delays[sensor];
        *fraction = channel->message.fraction;
        return true;
    }
    return false;
}

/* Receive the packets of a period, write its repeats, and return their number. */
LOCAL size_t create_repeats(runtime *self, const netlmi_packet *samples, const real *fractions,
                            size_t count, netlmi_packet *repeats, real *repeat_fractions)
{
    size_t repeat_count = 0;
    for (size_t k = 0; k < count; k++) record_message(self, &samples[k], fractions ? fractions[k] : 0);
    for (int32_t i = 0; i < SENSORS; i++) {
        repeat_count += create_repeat(self, i, &repeats[repeat_count], &repeat_fractions[repeat_count]);
    }
    return repeat_count;
}
#endif
