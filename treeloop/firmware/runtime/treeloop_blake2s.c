/* BLAKE2s-256 under a key of 32 bytes, as RFC 7693 defines it. It is written to be small. */
#include <string.h>

#include "treeloop_parts.h"

enum { ROUNDS = 10, MIXES = 8 };

static const uint32_t FIRST_WORDS[8] = {
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
};

/* The order in which each round takes the block's 16 words: one for each hexadecimal digit. */
static const uint8_t ORDER[ROUNDS][MIXES] = {
    {0x01, 0x23, 0x45, 0x67, 0x89, 0xAB, 0xCD, 0xEF},
    {0xEA, 0x48, 0x9F, 0xD6, 0x1C, 0x02, 0xB7, 0x53},
    {0xB8, 0xC0, 0x52, 0xFD, 0xAE, 0x36, 0x71, 0x94},
    {0x79, 0x31, 0xDC, 0xBE, 0x26, 0x5A, 0x40, 0xF8},
    {0x90, 0x57, 0x24, 0xAF, 0xE1, 0xBC, 0x68, 0x3D},
    {0x2C, 0x6A, 0x0B, 0x83, 0x4D, 0x75, 0xFE, 0x19},
    {0xC5, 0x1F, 0xED, 0x4A, 0x07, 0x63, 0x92, 0x8B},
    {0xDB, 0x7E, 0xC1, 0x39, 0x50, 0xF4, 0x86, 0x2A},
    {0x6F, 0xE9, 0xB3, 0x08, 0xC2, 0xD7, 0x14, 0xA5},
    {0xA2, 0x84, 0x76, 0x15, 0xFB, 0x9E, 0x3C, 0xD0},
};

/* The working words form a square. A round mixes its columns, and then its diagonals. */
static const uint8_t MIXED[MIXES][4] = {
    {0, 4, 8, 12},  {1, 5, 9, 13},  {2, 6, 10, 14}, {3, 7, 11, 15},
    {0, 5, 10, 15}, {1, 6, 11, 12}, {2, 7, 8, 13},  {3, 4, 9, 14},
};

static uint32_t rotated(uint32_t word, int bits)
{
    return word >> bits | word << (32 - bits);
}

static void mix(uint32_t *work, const uint8_t *places, uint32_t first, uint32_t second)
{
    uint32_t a = work[places[0]], b = work[places[1]], c = work[places[2]], d = work[places[3]];

    a += b + first;
    d = rotated(d ^ a, 16);
    c += d;
    b = rotated(b ^ c, 12);
    a += b + second;
    d = rotated(d ^ a, 8);
    c += d;
    b = rotated(b ^ c, 7);
    work[places[0]] = a;
    work[places[1]] = b;
    work[places[2]] = c;
    work[places[3]] = d;
}

/* Take the block into the hash's words, and empty it. */
static void compress(treeloop_hash *hash, bool is_last)
{
    uint32_t work[16];

    memcpy(work, hash->words, sizeof hash->words);
    memcpy(work + 8, FIRST_WORDS, sizeof FIRST_WORDS);
    work[12] ^= hash->length;
    if (is_last) {
        work[14] = ~work[14];
    }
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < MIXES; i++) {
            uint8_t pair = ORDER[round][i];
            mix(work, MIXED[i], hash->block[pair >> 4], hash->block[pair & 15]);
        }
    }
    for (int i = 0; i < 8; i++) {
        hash->words[i] ^= work[i] ^ work[i + 8];
    }
    memset(hash->block, 0, sizeof hash->block);
}

/* The key has the first block to itself. */
void treeloop_hash_key(treeloop_key *key, const uint8_t secret[TREELOOP_KEY_BYTES])
{
    const uint32_t in_one_sequence = 0x01010000;
    treeloop_hash hash;

    memcpy(key->words, FIRST_WORDS, sizeof FIRST_WORDS);
    key->words[0] ^= in_one_sequence | TREELOOP_KEY_BYTES << 8 | TREELOOP_HASH_BYTES;
    treeloop_hash_begin(&hash, key);
    treeloop_hash_add(&hash, secret, TREELOOP_KEY_BYTES);
    hash.length = TREELOOP_BLOCK_BYTES;
    compress(&hash, false);
    memcpy(key->words, hash.words, sizeof key->words);
}

void treeloop_hash_begin(treeloop_hash *hash, const treeloop_key *key)
{
    memcpy(hash->words, key->words, sizeof hash->words);
    memset(hash->block, 0, sizeof hash->block);
    hash->length = TREELOOP_BLOCK_BYTES;
}

void treeloop_hash_add(treeloop_hash *hash, const uint8_t *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        uint32_t place = hash->length % TREELOOP_BLOCK_BYTES;
        bool is_full = place == 0 && hash->length > TREELOOP_BLOCK_BYTES;
        if (is_full) { /* only now is that block known not to be the last */
            compress(hash, false);
        }
        hash->block[place / 4] |= (uint32_t)bytes[i] << 8 * (place % 4);
        hash->length++;
    }
}

void treeloop_hash_end(treeloop_hash *hash, uint8_t *digest, int size)
{
    compress(hash, true);
    for (int i = 0; i < size; i++) {
        digest[i] = (uint8_t)(hash->words[i / 4] >> 8 * (i % 4));
    }
}
