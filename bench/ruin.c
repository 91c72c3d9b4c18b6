/* Capped ruin by plain sampling, 32 paths at once in AVX2: xoshiro128+, and polynomials for log2 and exp2. */
#include <immintrin.h>
#include <stdint.h>

#define WIDE 4
#define SET _mm256_set1_ps
#define FMA _mm256_fmadd_ps

static inline __m256i next(__m256i s[4]) {
    __m256i result = _mm256_add_epi32(s[0], s[3]), t = _mm256_slli_epi32(s[1], 9);
    s[2] ^= s[0]; s[3] ^= s[1]; s[1] ^= s[2]; s[0] ^= s[3]; s[2] ^= t;
    s[3] = _mm256_slli_epi32(s[3], 11) | _mm256_srli_epi32(s[3], 21);
    return result;
}

/* The series for 2 atanh((m - 1) / (m + 1)), with the mantissa m between 0.71 and 1.41. */
static inline __m256 log2_of(__m256 x) {
    __m256i exponent = _mm256_srai_epi32(_mm256_sub_epi32((__m256i)x, _mm256_set1_epi32(0x3f3504f3)), 23);
    __m256 m = (__m256)_mm256_sub_epi32((__m256i)x, _mm256_slli_epi32(exponent, 23));
    __m256 z = (m - SET(1)) / (m + SET(1)), w = z * z;
    __m256 series = FMA(FMA(FMA(w, SET(1.f / 7), SET(1.f / 5)), w, SET(1.f / 3)), w, SET(1));
    return FMA(z * series, SET(2.88539008f), _mm256_cvtepi32_ps(exponent));
}

static inline __m256 exp2_of(__m256 x) {
    __m256i whole = _mm256_cvtps_epi32(x);
    __m256 f = (x - _mm256_cvtepi32_ps(whole)) * SET(0.69314718f);
    __m256 p = FMA(FMA(FMA(f, SET(1.f / 720), SET(1.f / 120)), f, SET(1.f / 24)), f, SET(1.f / 6));
    p = FMA(FMA(FMA(p, f, SET(0.5f)), f, SET(1)), f, SET(1));
    return (__m256)_mm256_add_epi32((__m256i)p, _mm256_slli_epi32(whole, 23));
}

double ruin(uint64_t seed, long paths, int steps, float alpha, float drift, float level, float cap) {
    __m256i state[WIDE][4];
    uint32_t words[WIDE * 32];
    for (int i = 0; i < WIDE * 32; i++) {
        seed = seed * 6364136223846793005ULL + 1442695040888963407ULL;
        words[i] = (uint32_t)(seed >> 32);
    }
    __builtin_memcpy(state, words, sizeof state);
    float mean = alpha / (alpha - 1);
    long hits = 0, done = 0;
    for (; done < paths; done += 8 * WIDE) {
        __m256 sum[WIDE] = {0}, high[WIDE] = {0}, largest[WIDE] = {0};
        for (int step = 0; step < steps; step++)
            for (int v = 0; v < WIDE; v++) {
                __m256 u = FMA(_mm256_cvtepi32_ps(_mm256_srli_epi32(next(state[v]), 1)), SET(0x1p-31f), SET(0x1p-32f));
                __m256 jump = exp2_of(log2_of(u) * SET(-1 / alpha)) - SET(mean);
                sum[v] += jump + SET(drift);
                high[v] = _mm256_max_ps(high[v], sum[v]);
                largest[v] = _mm256_max_ps(largest[v], jump);
            }
        for (int v = 0; v < WIDE; v++)
            hits += __builtin_popcount(_mm256_movemask_ps((__m256)((high[v] >= SET(level)) & (largest[v] <= SET(cap)))));
    }
    return (double)hits / done;
}
