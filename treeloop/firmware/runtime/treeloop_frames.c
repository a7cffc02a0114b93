/* The bytes of frames, commands and requests.
 *
 * Each ends in a keyed tag that also covers numbers which are not sent: the scheme's hash, the
 * session and the whole step. So whatever is damaged, forged or stale fails that one check.
 */
#include <string.h>

#include "treeloop_parts.h"

enum { STEP_WRAP = 4096, HEAD_BYTES = 2, TAG_BYTES = 6, UNSENT_BYTES = 17, VARINT_BYTES = 4 };
enum { NONE = 0, CALLS = 1, STARTS = 2, HAS_SKEW = 4, IS_BROKEN = 8 }; /* the flags of a frame */
enum { HAS_ACK = 1, HAS_RESTING = 2, JOINS = 4, PROBES = 8 };          /* of a command */
enum { IS_REQUEST = HAS_ACK | JOINS, IS_OWN = 2 };                     /* of a request */
enum { MOST_SKEW = 127, AGE_OF_NO_FRAME = 16383, ROW_BYTES = 4 * TREELOOP_INPUTS };

/* Writing. Numbers are little-endian, whatever the chip's own order is. */

typedef struct {
    uint8_t *bytes; /* NULL to count them only */
    size_t size;
} writer;

static void put(writer *out, uint32_t number, int bytes)
{
    for (int i = 0; i < bytes; i++) {
        if (out->bytes) {
            out->bytes[out->size] = (uint8_t)(number >> 8 * i);
        }
        out->size++;
    }
}

/* Seven bits to a byte, the lowest first. The top bit says that another follows. */
static void put_varint(writer *out, uint32_t number)
{
    for (int i = 1; i < VARINT_BYTES && number > 127; i++) {
        put(out, number | 128, 1);
        number >>= 7;
    }
    put(out, number & 127, 1);
}

static void put_stretch(writer *out, treeloop_stretch stretch)
{
    uint32_t twice = 2 * (uint32_t)(stretch.age - TREELOOP_EXPIRED);

    if (stretch.steps == 1) {
        put_varint(out, twice);
    } else {
        put_varint(out, twice + 1);
        put_varint(out, stretch.steps);
    }
}

static void put_bits(writer *out, const uint8_t *bits, int packet)
{
    int first = 0, end = TREELOOP_CODED_BITS;

    if (packet != TREELOOP_WHOLE) {
        first = packet * TREELOOP_PACKET_BITS;
        if (first + TREELOOP_PACKET_BITS < end) {
            end = first + TREELOOP_PACKET_BITS;
        }
    }
    for (int bit = first; bit < end; bit += 8) {
        uint32_t two_bytes = bits[bit / 8];
        if (bit / 8 + 1 < TREELOOP_BYTES_FOR(TREELOOP_CODED_BITS)) {
            two_bytes |= (uint32_t)bits[bit / 8 + 1] << 8;
        }
        int count = end - bit < 8 ? end - bit : 8;
        put(out, two_bytes >> bit % 8 & ((1u << count) - 1), 1);
    }
}

static void put_start_or_memory(writer *out, const treeloop_frame *frame)
{
#if TREELOOP_HAS_CODE
    if (!frame->starts || frame->calls) {
        put_varint(out, frame->memory);
        return;
    }
    put_varint(out, frame->packets_since_start);
    for (int i = 0; i < TREELOOP_START_NUMBERS; i++) {
        uint32_t word;
        memcpy(&word, &frame->start[i], sizeof word);
        put(out, word, sizeof word);
    }
#else /* plain packets need neither */
    (void)out;
    (void)frame;
#endif
}

static void put_all_before_the_ages(writer *out, const treeloop_frame *frame, int packet)
{
    uint32_t flags = 0;

    flags |= frame->calls ? CALLS : NONE;
    flags |= frame->starts ? STARTS : NONE;
    flags |= frame->skew ? HAS_SKEW : NONE;
    flags |= frame->is_broken ? IS_BROKEN : NONE;
    put(out, (uint32_t)(frame->step % STEP_WRAP) + flags * STEP_WRAP, HEAD_BYTES);
    if (frame->calls) {
        put(out, frame->session, sizeof frame->session);
        put_varint(out, (uint32_t)(frame->step / STEP_WRAP));
    }
    if (frame->skew) {
        int skew = frame->skew;
        if (skew > MOST_SKEW || skew < -MOST_SKEW) {
            skew = skew > 0 ? MOST_SKEW : -MOST_SKEW;
        }
        put(out, (uint32_t)skew, 1);
    }
    if (TREELOOP_PACKETS > 1) {
        put_varint(out, (uint32_t)(packet + 1));
    }
    put_start_or_memory(out, frame);
    put_bits(out, frame->bits, packet);
}

static void make_tag(const uint8_t *body, size_t size, const treeloop_unsent *unsent, uint8_t *tag)
{
    uint8_t bytes[UNSENT_BYTES];
    writer out = {bytes, 0};
    treeloop_hash hash;

    put(&out, unsent->kind, 1);
    put(&out, TREELOOP_SCHEME_HASH, 4);
    put(&out, unsent->session, 4);
    put(&out, (uint32_t)unsent->step, 4);
    put(&out, (uint32_t)(unsent->step >> 32), 4);
    treeloop_hash_begin(&hash, unsent->key);
    treeloop_hash_add(&hash, bytes, sizeof bytes);
    treeloop_hash_add(&hash, body, size);
    treeloop_hash_end(&hash, tag, TAG_BYTES);
}

/* Return the size of the frame's longest datagram, if it had no ages. */
static size_t size_without_ages(const treeloop_frame *frame)
{
    writer counter = {NULL, TAG_BYTES};

    if (TREELOOP_PACKETS == 1) {
        put_all_before_the_ages(&counter, frame, TREELOOP_WHOLE);
        return counter.size;
    }
    /* No packet has more bits than the first, and none a longer number than the last. */
    put_all_before_the_ages(&counter, frame, 0);
    put_varint(&counter, TREELOOP_PACKETS);
    return counter.size - 1; /* without the first's own number */
}

void treeloop_add_ages(treeloop_frame *frame, const treeloop_ages *ages)
{
    bool awaits_a_command = frame->starts || frame->calls;
    int unsaid_age = awaits_a_command ? TREELOOP_NO_COMMAND : TREELOOP_LEAST_COMMAND_DELAY;
    int needed = frame->is_broken ? 0 : ages->count;
    int fitting = 0;
    writer counter = {NULL, size_without_ages(frame)};
    writer out = {frame->ages, 0};

    if (needed && ages->stretches[needed - 1].age == unsaid_age) {
        needed--;
    }
    while (fitting < needed) {
        put_stretch(&counter, ages->stretches[fitting]);
        if (counter.size > TREELOOP_DATAGRAM_BYTES) {
            break;
        }
        fitting++;
    }
    if (TREELOOP_HAS_CODE && fitting < needed) { /* only plain packets can do without the oldest */
        frame->is_broken = true;
        frame->starts = false;
        fitting = 0;
    }
    for (int i = fitting - 1; i >= 0; i--) {
        put_stretch(&out, ages->stretches[i]);
    }
    frame->age_bytes = (uint16_t)out.size;
}

size_t treeloop_pack(const treeloop_frame *frame, int packet, const treeloop_key *key, uint8_t *to)
{
    treeloop_unsent unsent = {key, TREELOOP_FRAME, frame->session, frame->step};
    writer out = {to, 0};

    put_all_before_the_ages(&out, frame, packet);
    memcpy(to + out.size, frame->ages, frame->age_bytes);
    out.size += frame->age_bytes;
    make_tag(to, out.size, &unsent, to + out.size);
    return out.size + TAG_BYTES;
}

/* Reading. Past the end a reader gives zeros and fails, so one check at the end is enough. */

typedef struct {
    const uint8_t *bytes;
    size_t left; /* before the tag */
    bool has_failed;
    int64_t step;
    uint32_t flags;
} reader;

static uint32_t take(reader *in, size_t bytes)
{
    uint32_t number = 0;

    if (in->left < bytes) {
        in->has_failed = true;
        return 0;
    }
    for (size_t i = 0; i < bytes; i++) {
        number |= (uint32_t)in->bytes[i] << 8 * i;
    }
    in->bytes += bytes;
    in->left -= bytes;
    return number;
}

static int32_t take_varint(reader *in)
{
    uint32_t number = 0;

    for (int i = 0; i < VARINT_BYTES; i++) {
        uint32_t byte = take(in, 1);
        number |= (byte & 127) << 7 * i;
        if (byte < 128) {
            return (int32_t)number;
        }
    }
    in->has_failed = true;
    return 0;
}

static void take_inputs(reader *in, float *inputs)
{
    const uint32_t not_finite = 0x7F800000; /* a float with all of its exponent's bits */

    for (int i = 0; i < TREELOOP_INPUTS; i++) {
        uint32_t word = take(in, sizeof word);
        if ((word & not_finite) == not_finite) {
            in->has_failed = true;
        }
        memcpy(&inputs[i], &word, sizeof word);
    }
}

/* Read a message's head. Its step is the one that fits the head and lies nearest to `near`. */
static reader opened(const uint8_t *bytes, size_t size, int64_t near)
{
    reader in = {bytes, size > TAG_BYTES ? size - TAG_BYTES : 0, false, 0, 0};
    uint32_t head = take(&in, HEAD_BYTES);
    int64_t lowest = near > STEP_WRAP / 2 ? near - STEP_WRAP / 2 : 0;

    in.step = lowest + (head - (uint32_t)lowest) % STEP_WRAP;
    in.flags = head / STEP_WRAP;
    return in;
}

bool treeloop_unpack_request(const uint8_t *bytes, size_t size, int64_t near, treeloop_request *to)
{
    reader in = opened(bytes, size, near);

    to->step = in.step;
    to->random = take(&in, sizeof to->random);
    to->is_own = in.flags & IS_OWN;
    return !in.has_failed && (in.flags & IS_REQUEST) == IS_REQUEST;
}

bool treeloop_unpack_command(const uint8_t *bytes, size_t size, int64_t near, treeloop_command *to)
{
    reader in = opened(bytes, size, near);
    int32_t age = take_varint(&in);

    memset(to, 0, sizeof *to);
    to->step = in.step;
    to->news_age = age;
    to->has_ack = in.flags & HAS_ACK;
    to->probes = in.flags & PROBES;
    if (in.flags & JOINS) {
        to->joins = take(&in, sizeof to->joins);
    }
    if (to->has_ack) {
        to->undecoded = take_varint(&in);
    }
    if (in.flags & HAS_RESTING) {
        take_inputs(&in, to->resting);
    }
    if (age > in.step || in.left == 0 || in.left % ROW_BYTES) {
        return false;
    }
    while (in.left && to->rows < TREELOOP_COMMAND_STEPS) {
        take_inputs(&in, to->inputs[to->rows++]);
    }
    return !in.has_failed;
}

int64_t treeloop_measured(const treeloop_command *command)
{
    return command->news_age < AGE_OF_NO_FRAME ? command->step - command->news_age : 0;
}

bool treeloop_verifies(const uint8_t *bytes, size_t size, const treeloop_unsent *unsent)
{
    const uint8_t *tag = bytes + size - TAG_BYTES;
    uint8_t right_tag[TAG_BYTES];
    int difference = 0; /* of all bytes, so that the time does not tell how many were right */

    make_tag(bytes, size - TAG_BYTES, unsent, right_tag);
    for (int i = 0; i < TAG_BYTES; i++) {
        difference |= right_tag[i] ^ tag[i];
    }
    return difference == 0;
}
