/* What the files of this folder call in each other. A program needs only treeloop_plant.h.
 *
 * treeloop's docs/protocol.md specifies the bytes. For the same readings, commands and random
 * number they are those of its Python PlantSide.
 */
#ifndef TREELOOP_PARTS_H
#define TREELOOP_PARTS_H

#include "treeloop_plant.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile treeloop without -ffast-math and -Ofast, which would let a NaN pass for a reading"
#endif

/* If the compiler stops here, drop -fsingle-precision-constant. On an 8-bit chip, whose doubles
 * have only 32 bits, export with code.kind = "plain".
 */
#if TREELOOP_HAS_CODE || TREELOOP_FLOAT_BITS == 64
typedef char treeloop_needs_64_bit_doubles_or_else_plain_floats[sizeof 1.0 == 8 ? 1 : -1];
#endif

/* In the place of an input's age */
#define TREELOOP_NO_COMMAND (-1)
#define TREELOOP_EXPIRED (-2) /* the timeout has just put the resting input in place */

/* treeloop_blake2s.c: the keyed hash behind every tag */

#define TREELOOP_HASH_BYTES 32
#define TREELOOP_BLOCK_BYTES 64

typedef struct {
    uint32_t words[8];
    uint32_t length; /* of the key's block, and all that was added */
    uint32_t block[TREELOOP_BLOCK_BYTES / 4];
} treeloop_hash;

void treeloop_hash_key(treeloop_key *key, const uint8_t secret[TREELOOP_KEY_BYTES]);
/* Add at least one byte before the end, which writes the first `size` bytes of the hash. */
void treeloop_hash_begin(treeloop_hash *hash, const treeloop_key *key);
void treeloop_hash_add(treeloop_hash *hash, const uint8_t *bytes, size_t size);
void treeloop_hash_end(treeloop_hash *hash, uint8_t *digest, int size);

/* treeloop_frames.c: from frames to bytes, and from bytes to commands */

#define TREELOOP_REQUEST_BYTES 12
#define TREELOOP_WHOLE (-1) /* in the place of a packet's index */

typedef enum { TREELOOP_FRAME, TREELOOP_COMMAND, TREELOOP_REQUEST } treeloop_kind;

/* What a message's tag covers without its being sent. */
typedef struct {
    const treeloop_key *key;
    treeloop_kind kind;
    uint32_t session;
    int64_t step;
} treeloop_unsent;

/* Give a frame the ages that it has room for. If that is not all, a code's frame is broken. */
void treeloop_add_ages(treeloop_frame *frame, const treeloop_ages *ages);
size_t treeloop_pack(const treeloop_frame *frame, int packet, const treeloop_key *key, uint8_t *to);
/* These two return whether the bytes have that form. Their step is taken to be `near` this one. */
bool treeloop_unpack_request(const uint8_t *bytes, size_t size, int64_t near, treeloop_request *to);
bool treeloop_unpack_command(const uint8_t *bytes, size_t size, int64_t near, treeloop_command *to);
/* Return the step of the newest frame that a command rests on. */
int64_t treeloop_measured(const treeloop_command *command);
/* Return whether bytes that were unpacked end in the right tag. Until then, trust none of them. */
bool treeloop_verifies(const uint8_t *bytes, size_t size, const treeloop_unsent *unsent);

/* treeloop_actuator.c: which input the plant gets */

void treeloop_actuator_init(treeloop_actuator *actuator);
void treeloop_actuator_restart(treeloop_actuator *actuator, int64_t step);
void treeloop_follow(treeloop_actuator *actuator, const treeloop_command *command);
/* Write this step's input, and return the age of its command. */
int treeloop_apply(treeloop_actuator *actuator, int64_t step, float *u, bool *timed_out);
const treeloop_ages *treeloop_report(treeloop_actuator *actuator, int64_t step);
/* Return the inputs that moved the plant in the last so many steps, oldest first. Those that are
 * still on their way follow.
 */
const double *treeloop_driving(const treeloop_actuator *actuator, int steps);

/* treeloop_encoder.c: from symbols to a packet's bits */

/* Add the next packet's symbol. NULL stands for one of which nothing is known. */
void treeloop_encode(treeloop_encoder *encoder, const uint8_t *symbol, treeloop_frame *frame);
void treeloop_forget_before(treeloop_encoder *encoder, int64_t packet);

/* The sensor. treeloop_floats.c has it for plain packets, and treeloop_code.c for a tree code. */

/* Take each step's measurement without D u, or NULL. Return whether it is worth a frame. */
bool treeloop_sense(treeloop_plant *side, const double *y, bool must_send);
/* Prepare a session that begins with this step's frame. Return false if too little is known. */
bool treeloop_sensor_restart(treeloop_plant *side);

/* treeloop_filter.c: the arithmetic of a Kalman filter */

/* Return the sum of a[i] * b[i]. */
double treeloop_dot(const double *a, const double *b, int count);

#if TREELOOP_HAS_CODE

/* A sensor's model: y = C x + v, where v has the covariance V. */
typedef struct {
    int outputs;
    const double *C;
    const double *V;
} treeloop_outputs;

/* Set x to A x + B u, where u has so many numbers. */
void treeloop_move(double *x, const double *A, const double *B, const double *u, int count);
/* Start at the scenario's x0, with these variances. */
void treeloop_filter_init(treeloop_filter *filter, const double *variances);
void treeloop_predict(treeloop_filter *filter, const treeloop_actuator *actuator);
/* Work out this packet's gain, and the next one's P. `rounding` adds to each output's variance. */
void treeloop_next_gain(treeloop_filter *filter, const treeloop_outputs *model,
                        const double *rounding, treeloop_scratch *scratch);
/* Correct x by how far each of so many outputs lies from its prediction. */
void treeloop_correct(treeloop_filter *filter, const double *surprise, int outputs);

/* treeloop_code.c: only this sensor needs more than zeros to begin with */

void treeloop_sensor_init(treeloop_sensor *sensor);

/* treeloop_quantizer.c: from a measurement to a symbol */

void treeloop_quantizer_init(treeloop_sensor *sensor);
/* Call this at every packet, whether or not it is quantized. */
void treeloop_quantizer_advance(treeloop_sensor *sensor, int64_t packet);
/* Take `state` for that of the packet before the next. */
void treeloop_quantizer_restart(treeloop_sensor *sensor, const float *state);
void treeloop_quantize(treeloop_plant *side, const double *y, uint8_t *symbol);

#endif

#endif
