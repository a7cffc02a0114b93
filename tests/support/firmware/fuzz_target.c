/* For libFuzzer. The input is a program of calls. Most of its datagrams get a right tag, since
 * nothing behind that check would be reached otherwise.
 */
#include <assert.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "treeloop_parts.h"

enum { TAG_BYTES = 6 };
static const uint8_t KEY[32] = {1, 2, 3};
static treeloop_plant side;
static const uint8_t *input, *end;

static uint8_t next_byte(void)
{
    return input < end ? *input++ : 0;
}

/* Give a message the step at this distance from the side's own, and the tag for that. */
static void sign(uint8_t *bytes, size_t size, uint8_t kind, int distance)
{
    uint32_t scheme = TREELOOP_SCHEME_HASH;
    int64_t step = side.step + distance;
    treeloop_hash hash;

    bytes[0] = (uint8_t)step;
    bytes[1] = (uint8_t)((bytes[1] & 0xF0) | (step >> 8 & 0x0F));
    treeloop_hash_begin(&hash, &side.key);
    treeloop_hash_add(&hash, &kind, 1);
    treeloop_hash_add(&hash, (uint8_t *)&scheme, 4);
    treeloop_hash_add(&hash, (uint8_t *)&side.session, 4);
    treeloop_hash_add(&hash, (uint8_t *)&step, 8);
    treeloop_hash_add(&hash, bytes, size - TAG_BYTES);
    treeloop_hash_end(&hash, bytes + size - TAG_BYTES, TAG_BYTES);
}

static void receive(bool has_request, bool has_command)
{
    size_t size = next_byte(), first = has_request ? TREELOOP_REQUEST_BYTES : 0;
    uint8_t *bytes = malloc(size); /* of just that size */

    for (size_t i = 0; i < size; i++) {
        bytes[i] = next_byte();
    }
    if (has_request && size >= first) {
        sign(bytes, first, TREELOOP_REQUEST, (int8_t)next_byte());
    }
    if (has_command && size >= first + 2 + TAG_BYTES) {
        sign(bytes + first, size - first, TREELOOP_COMMAND, (int8_t)next_byte());
    }
    treeloop_receive(&side, bytes, size);
    free(bytes);
}

static void step(const float *y)
{
    uint8_t frame[TREELOOP_FRAME_BYTES], packet[TREELOOP_DATAGRAM_BYTES];
    float u[TREELOOP_INPUTS];

    treeloop_actuate(&side, u);
    for (int i = 0; i < TREELOOP_INPUTS; i++) {
        assert(isfinite(u[i]));
    }
    treeloop_measure(&side, y, frame);
    treeloop_packet(&side, TREELOOP_PACKETS - 1, packet);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    float y[TREELOOP_OUTPUTS] = {0};

    input = data;
    end = data + size;
    treeloop_init(&side, KEY, 7);
    while (input < end && side.step < 1000) {
        uint8_t call = next_byte();
        if (call & 4) {
            receive(call & 1, call & 2);
        } else if (call & 2) {
            for (size_t i = 0; i < sizeof y; i++) {
                ((uint8_t *)y)[i] = next_byte();
            }
        } else {
            for (int i = call >> 3; i >= 0; i--) {
                step(call & 1 ? y : NULL);
            }
        }
    }
    return 0;
}
