/* All that the plant's side remembers. A program reads only the first fields of treeloop_plant. */
#ifndef TREELOOP_STATE_H
#define TREELOOP_STATE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "treeloop_constants.h"

#define TREELOOP_KEY_BYTES 32
#define TREELOOP_BYTES_FOR(bits) (((bits) + 7) / 8)
#define TREELOOP_SYMBOL_BYTES TREELOOP_BYTES_FOR(TREELOOP_SOURCE_BITS)

/* The secret key, as the state in which it leaves the hash. That halves the work for a tag. */
typedef struct {
    uint32_t words[8];
} treeloop_key;

/* From the controller's side, at each step. */
typedef struct {
    int64_t step;
    int32_t news_age;  /* the steps since the newest frame that it rests on */
    int32_t undecoded; /* its ACK: the packets before so many newest ones can be forgotten */
    uint32_t joins;    /* the controller's random number, until a frame has confirmed it; or 0 */
    float resting[TREELOOP_INPUTS];
    float inputs[TREELOOP_COMMAND_STEPS][TREELOOP_INPUTS]; /* from its own step on */
    uint16_t rows;                                         /* of inputs. 0 marks an empty place */
    bool has_ack;
    bool probes; /* asks for a frame */
} treeloop_command;

/* Asks for a new session. */
typedef struct {
    int64_t step;    /* of the frame that it answers */
    uint32_t random; /* the new session is the old one XOR this */
    bool is_own;     /* whether it comes from the controller of the old one */
} treeloop_request;

/* To the controller's side, at each step that sends. */
typedef struct {
    int64_t step;
    uint32_t session;
    int16_t skew;    /* by how many steps the commands come late; negative if they come early */
    uint16_t memory; /* how many earlier packets the bits encode */
    uint16_t age_bytes;
    bool calls;     /* it names its session, so that any controller with the key can verify it */
    bool starts;    /* no command of this session has come yet */
    bool is_broken; /* the code cannot go on without a fresh start */
#if TREELOOP_HAS_CODE
    uint16_t packets_since_start;
    float start[TREELOOP_START_NUMBERS]; /* the state at the start, and the inputs on their way */
#endif
    uint8_t bits[TREELOOP_BYTES_FOR(TREELOOP_CODED_BITS)];
    uint8_t ages[TREELOOP_AGE_BYTES];
} treeloop_frame;

/* An input's age says how many steps earlier its command was made. This is one age, repeated. */
typedef struct {
    int16_t age;
    uint16_t steps;
} treeloop_stretch;

/* The ages that the controller may not know yet, newest first.
 *
 * A stretch takes a byte or more of a frame, except that the oldest may go unsaid. So one further
 * stretch is enough to show that they do not all fit.
 */
#define TREELOOP_STRETCHES (TREELOOP_AGE_BYTES + 2)
typedef struct {
    uint16_t count;
    treeloop_stretch stretches[TREELOOP_STRETCHES];
} treeloop_ages;

#define TREELOOP_RECENT_STEPS (TREELOOP_INPUT_DELAY + TREELOOP_EVERY)
typedef struct {
    treeloop_command plan; /* the newest command whose step has come */
    int64_t confirmed;     /* the controller knows the inputs before this step */
    int64_t expires;       /* the step from which the last command that was played acts no more */
    double resting[TREELOOP_INPUTS]; /* acts from then on */
    double idle[TREELOOP_INPUTS];    /* acts without a command until then */
    /* The last inputs, oldest first. The newest TREELOOP_INPUT_DELAY are still on their way. */
    double recent[TREELOOP_RECENT_STEPS * TREELOOP_INPUTS];
    treeloop_ages ages;
} treeloop_actuator;

/* A symbol is the source bits of one packet. These are the unacknowledged ones, newest first. */
typedef struct {
    int64_t packets; /* so far */
    uint16_t memory;
    uint8_t symbols[TREELOOP_MEMORY][TREELOOP_SYMBOL_BYTES];
} treeloop_encoder;

#if TREELOOP_HAS_CODE

/* A Kalman filter from one packet to the next. */
typedef struct {
    double x[TREELOOP_STATES];
    double P[TREELOOP_STATES][TREELOOP_STATES];
    double gain[TREELOOP_OUTPUTS][TREELOOP_STATES]; /* transposed: a row for each output */
} treeloop_filter;

/* Room for working out a gain, which would be too much for a small stack. */
typedef struct {
    double R[TREELOOP_OUTPUTS][TREELOOP_OUTPUTS];
    double S[TREELOOP_OUTPUTS][TREELOOP_OUTPUTS];
    double AL[TREELOOP_STATES][TREELOOP_OUTPUTS];
    double F[TREELOOP_STATES][TREELOOP_STATES];
    double FP[TREELOOP_STATES][TREELOOP_STATES];
} treeloop_scratch;

typedef struct {
    treeloop_scratch scratch;
    /* The sensor's own estimate, from which the code starts afresh. */
    treeloop_filter own;
    int16_t readings; /* in it, for as long as its gain changes */
    int16_t awaited;  /* further readings, until the state is known */
    int16_t gap;      /* packets since the last reading */
    bool starts_afresh;
#if TREELOOP_ZOOMS
    treeloop_filter shared; /* what the controller makes of the symbols */
    int16_t zoom;
#else
    double expected[TREELOOP_STATES]; /* in the first steps, if the plant has no noise */
#endif
} treeloop_sensor;

#else

typedef struct {
    double last_sent[TREELOOP_OUTPUTS];
    int64_t send_by; /* from this step on, no threshold holds a packet back */
} treeloop_sensor;

#endif

typedef struct {
    int64_t step;        /* the one under way, from 0 */
    uint32_t dropped;    /* how many datagrams were of no use */
    int16_t command_age; /* how many steps before the last input its command was made, or -1 */
    bool timed_out;      /* whether controller.timeout_s made the last input the resting one */

    /* The step under way */
    bool has_measured;
    bool has_frame;
    bool has_received;
    /* The session */
    treeloop_key key;
    uint32_t session;
    int64_t first_packet; /* 0 for the session with which this side began */
    int64_t calls_from;   /* the step from which it counts as not working, unless a command comes */
    bool starts;          /* until its first command comes */
    bool is_broken;       /* until the next fresh start */
    bool is_probed;
    bool has_request; /* to be granted with the next frame */
    treeloop_request request;
    /* Its commands */
    int16_t skew;
    int16_t late_in_a_row;
    int16_t least_lateness; /* of those */
    uint16_t place;         /* of this step in the ring below */
    treeloop_command incoming;
    treeloop_command held[TREELOOP_MOST_EARLY + 1]; /* that came before their step */
    /* The parts */
    treeloop_sensor sensor;
    treeloop_encoder encoder;
    treeloop_actuator actuator;
    treeloop_frame frame;
} treeloop_plant;

#endif
