/* From a measurement to a symbol. Each output that is sent gets a few bits of it.
 *
 * Those say in which bin the output lies, but only modulo the number of bins that they can tell
 * apart. The controller takes the bin that is nearest to its prediction.
 */
#include <math.h>
#include <string.h>

#include "treeloop_parts.h"

#if TREELOOP_HAS_CODE

enum { SENT = TREELOOP_SENT_OUTPUTS };

static const uint8_t OUTPUT[SENT] = TREELOOP_SENT; /* its place in y */
static const uint8_t BITS[SENT] = TREELOOP_BITS;
static const double BINS[SENT] = TREELOOP_BINS;
static const double BIN_WIDTH[SENT] = TREELOOP_BIN_WIDTH;

/* Return a whole number modulo an output's bins, by long division. fmod would link errno. */
static uint32_t wrapped(double bin, int output)
{
    double rest = fabs(bin), multiple = BINS[output];

    while (2 * multiple <= rest) {
        multiple *= 2;
    }
    for (; rest >= BINS[output]; multiple *= 0.5) {
        if (rest >= multiple) {
            rest -= multiple;
        }
    }
    return (uint32_t)(bin < 0 && rest > 0 ? BINS[output] - rest : rest);
}

static void pack(const uint32_t *fields, uint8_t *symbol)
{
    int place = 0;

    memset(symbol, 0, TREELOOP_SYMBOL_BYTES);
    for (int i = 0; i < SENT; i++) {
        for (int bit = 0; bit < BITS[i]; bit++, place++) {
            symbol[place / 8] |= (uint8_t)((fields[i] >> bit & 1) << place % 8);
        }
    }
}

#if TREELOOP_ZOOMS

/* The zooming quantizer runs the controller's filter on its own symbols, and so knows the
 * prediction. If an output lies too far from that, it sends an escape, and both widen the bins.
 */

enum { STATES = TREELOOP_STATES, LEVELS_PER_OCTAVE = 64, MOST_ZOOM = 200 * LEVELS_PER_OCTAVE };

#define MARGIN_BINS (1.0 / 64) /* how far the two ends' predictions may differ */

static const double C[SENT * STATES] = TREELOOP_SENT_C;
static const double V[SENT * SENT] = TREELOOP_SENT_V;
static const double FIRST_VARIANCES[STATES] = TREELOOP_X0_VARIANCES;
static const double SETTLED_GAIN[SENT * STATES] = TREELOOP_SETTLED_GAIN;
static const int16_t FIRST_LEVELS[] = TREELOOP_FIRST_LEVELS; /* the last is 0 */

/* Return the factor on the bins' widths: about 2^(level/64), and exact. */
static double scale_at(int64_t packet, int zoom)
{
    const int last = (int)(sizeof FIRST_LEVELS / sizeof *FIRST_LEVELS) - 1;
    int level = zoom + FIRST_LEVELS[packet < last ? packet : last];
    double scale = 1 + level % LEVELS_PER_OCTAVE * (1.0 / LEVELS_PER_OCTAVE);

    for (int octave = 0; octave < level / LEVELS_PER_OCTAVE; octave++) {
        scale *= 2;
    }
    return scale;
}

/* Return a shift of the bins, from 0 to 1. Without it, a slow plant could hide within one bin. */
static double dither(int64_t packet, int output)
{
    const uint32_t factor = 0x9E3779B1;
    uint32_t word = (16 * (uint32_t)packet + (uint32_t)output + 1) * factor;

    word = (word ^ word >> 15) * factor;
    word = (word ^ word >> 15) * factor;
    return word * 0x1p-32;
}

void treeloop_quantizer_init(treeloop_sensor *sensor)
{
    treeloop_filter_init(&sensor->shared, FIRST_VARIANCES);
}

/* The gain follows the packet's number, and not the data. */
void treeloop_quantizer_advance(treeloop_sensor *sensor, int64_t packet)
{
    static const treeloop_outputs MODEL = {SENT, C, V};
    double rounding[SENT];

    if (packet < TREELOOP_PACKETS_TO_SETTLE) {
        for (int i = 0; i < SENT; i++) {
            double width = BIN_WIDTH[i] * scale_at(packet, 0);
            rounding[i] = width * width / 12;
        }
        treeloop_next_gain(&sensor->shared, &MODEL, rounding, &sensor->scratch);
    } else if (packet == TREELOOP_PACKETS_TO_SETTLE) {
        memcpy(sensor->shared.gain, SETTLED_GAIN, sizeof SETTLED_GAIN);
    }
}

void treeloop_quantizer_restart(treeloop_sensor *sensor, const float *state)
{
    for (int i = 0; i < STATES; i++) {
        sensor->shared.x[i] = (double)state[i];
    }
    sensor->zoom = 0;
}

/* The escape fills the field that has a bin less than its bits could tell apart. */
static void escape(treeloop_sensor *sensor, uint8_t *symbol)
{
    uint32_t fields[SENT] = {0};
    int zoom = sensor->zoom + TREELOOP_WIDENING + TREELOOP_NARROWING;

    fields[TREELOOP_ESCAPING_OUTPUT] = UINT32_MAX;
    pack(fields, symbol);
    sensor->zoom = (int16_t)(zoom < MOST_ZOOM ? zoom : MOST_ZOOM);
}

/* Without a measurement, the prediction stands in for it. */
void treeloop_quantize(treeloop_plant *side, const double *y, uint8_t *symbol)
{
    treeloop_sensor *sensor = &side->sensor;
    int64_t packet = side->step / TREELOOP_EVERY;
    uint32_t fields[SENT];
    double surprise[SENT];

    if (packet > 0) {
        int zoom = sensor->zoom - TREELOOP_NARROWING;
        sensor->zoom = (int16_t)(zoom > 0 ? zoom : 0);
        treeloop_predict(&sensor->shared, &side->actuator);
    }
    double scale = scale_at(packet, sensor->zoom);
    for (int i = 0; i < SENT; i++) {
        double width = BIN_WIDTH[i] * scale;
        double shift = dither(packet, i);
        double predicted = treeloop_dot(&C[i * STATES], sensor->shared.x, STATES);
        double bin = floor((y ? y[OUTPUT[i]] : predicted) / width + shift);
        double from_prediction = bin + 0.5 - (predicted / width + shift);
        if (!(fabs(from_prediction) <= BINS[i] / 2 - MARGIN_BINS)) { /* nor does NaN fit */
            escape(sensor, symbol);
            return;
        }
        fields[i] = wrapped(bin, i);
        surprise[i] = (bin + 0.5 - shift) * width - predicted;
    }
    pack(fields, symbol);
    treeloop_correct(&sensor->shared, surprise, SENT);
}

#else

/* The modulo quantizer has fixed bins, and so nothing to remember. It always gets a measurement. */

void treeloop_quantizer_init(treeloop_sensor *sensor)
{
    (void)sensor;
}

void treeloop_quantizer_advance(treeloop_sensor *sensor, int64_t packet)
{
    (void)sensor;
    (void)packet;
}

void treeloop_quantizer_restart(treeloop_sensor *sensor, const float *state)
{
    (void)sensor;
    (void)state;
}

void treeloop_quantize(treeloop_plant *side, const double *y, uint8_t *symbol)
{
    uint32_t fields[SENT];

    (void)side;
    for (int i = 0; i < SENT; i++) {
        fields[i] = wrapped(floor(y[OUTPUT[i]] / BIN_WIDTH[i]), i);
    }
    pack(fields, symbol);
}

#endif
#endif
