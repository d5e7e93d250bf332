// Normal random numbers, by Box and Muller's method on Steele, Lea and Flood's SplitMix64.
// Each depends on the seed and its place alone, so there is no generator to set up for a sample.

__device__ inline double uniform(unsigned long long seed, unsigned long long place) {
  unsigned long long bits = seed + place * 0x9E3779B97F4A7C15ull;
  bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ull;
  bits = (bits ^ bits >> 27) * 0x94D049BB133111EBull;
  return (((bits ^ bits >> 31) >> 11) + 0.5) / 9007199254740992.0;
}

extern "C" __global__ void normal(double* out, long long count, unsigned long long seed) {
  FOR_EACH_THREAD(place, count) {
    const double radius = sqrt(-2 * log(uniform(seed, 2 * place)));
    out[place] = radius * cos(6.283185307179586 * uniform(seed, 2 * place + 1));
  }
}
