/* Makes the calls of the exported C that a test asks for. c_side.py has the other end.
 *
 * A request is a letter, a size and that many bytes. An answer is a count of instructions, a size
 * and that many bytes. Each buffer has just its stated size, so that a sanitizer sees any excess.
 */
#include <string.h>

#include "machine.h"
#include "treeloop_parts.h"

static treeloop_plant side;
static uint8_t frame[TREELOOP_FRAME_BYTES], packet[TREELOOP_DATAGRAM_BYTES], buffer[1 << 16];
static uint32_t began;

static void answer(const void *bytes, size_t size)
{
    uint32_t head[2] = {instructions() - began, (uint32_t)size};

    write_bytes(head, sizeof head);
    write_bytes(bytes, size);
}

static void measure(const uint8_t *bytes, size_t size)
{
    float y[TREELOOP_OUTPUTS];

    memcpy(y, bytes, size);
    answer(frame, treeloop_measure(&side, size ? y : NULL, frame));
}

static void actuate(void)
{
    float u[3 + TREELOOP_INPUTS];

    treeloop_actuate(&side, u + 3);
    u[0] = side.command_age;
    u[1] = side.timed_out;
    u[2] = (float)side.dropped;
    answer(u, sizeof u);
}

static void hash(const uint8_t *bytes, size_t size)
{
    static uint8_t digest[TREELOOP_HASH_BYTES];
    static treeloop_hash state;
    static treeloop_key key;

    treeloop_hash_key(&key, bytes);
    treeloop_hash_begin(&state, &key);
    treeloop_hash_add(&state, bytes + TREELOOP_KEY_BYTES, size - TREELOOP_KEY_BYTES);
    treeloop_hash_end(&state, digest, sizeof digest);
    answer(digest, sizeof digest);
}

static void serve(uint32_t letter, const uint8_t *bytes, size_t size)
{
    uint32_t first = 0, sizes[2] = {sizeof side, 0};
    bool truth;

    memcpy(&first, bytes, size < sizeof first ? size : sizeof first);
    began = instructions();
    switch (letter) {
    case 'i':
        treeloop_init(&side, bytes + sizeof first, first);
        answer(bytes, 0);
        break;
    case 'm':
        measure(bytes, size);
        break;
    case 'p':
        answer(packet, treeloop_packet(&side, (int)first, packet));
        break;
    case 'r':
        truth = treeloop_receive(&side, bytes, size);
        answer(&truth, 1);
        break;
    case 'd':
        truth = treeloop_is_due(&side, first);
        answer(&truth, 1);
        break;
    case 'a':
        actuate();
        break;
    case 'h':
        hash(bytes, size);
        break;
    default:
        sizes[1] = stack_bytes();
        answer(sizes, sizeof sizes);
    }
}

int main(void)
{
    uint32_t head[2];

    while (read_bytes(head, sizeof head)) {
        uint8_t *bytes = buffer + sizeof buffer - head[1];
        read_bytes(bytes, head[1]);
        serve(head[0], bytes, head[1]);
    }
    return 0;
}
