// A phase for each row, if there are any, and then a real rotation of BITS adjacent sites.
// An entry is one complex number, and a row has two. A thread keeps its 2^BITS in registers.

struct Factors { double tangents[4], scale; };

extern "C" __global__ void kicks(Entry* __restrict__ x, const Entry* __restrict__ phases,
                                 long long threads, int lowest, const Factors factors) {
  FOR_EACH_THREAD(thread, threads) {
    const long long stride = 2LL << lowest, low = thread & (stride - 1);
    const long long first = low + ((thread - low) << BITS);
    Entry value[1 << BITS];
#pragma unroll
    for (int member = 0; member < 1 << BITS; member++) {
      const long long place = first + member * stride;
      value[member] = x[place];
      if (phases) {
        Entry turned = {};
        turned.add_complex(phases[place / 2].part, value[member]);
        value[member] = turned;
      }
    }
#pragma unroll
    for (int site = 0; site < BITS; site++) {
#pragma unroll
      for (int down = 0; down < 1 << BITS; down++) {
        if (down >> site & 1) continue;
        const Entry before = value[down];
        value[down].add(-factors.tangents[site], value[down | 1 << site]);
        value[down | 1 << site].add(factors.tangents[site], before);
      }
    }
#pragma unroll
    for (int member = 0; member < 1 << BITS; member++) {
      FOR_EACH_PART(i) value[member].part[i] *= factors.scale;
      x[first + member * stride] = value[member];
    }
  }
}
