// A gate mixes sets of SIZE rows, by each set's own matrix. An entry is one complex number, a row
// has two, and a thread takes one of them in one set.

extern "C" __global__ void gate(Entry* x, const unsigned* __restrict__ rows,
                                const unsigned* __restrict__ codes,
                                const Entry* __restrict__ matrices, long long threads) {
  FOR_EACH_THREAD(thread, threads) {
    const unsigned* own = rows + thread / 2 * SIZE;
    const Entry* matrix = matrices + codes[thread / 2] * (SIZE * SIZE);
    Entry before[SIZE];
#pragma unroll
    for (int k = 0; k < SIZE; k++) before[k] = x[2LL * own[k] + thread % 2];
#pragma unroll
    for (int row = 0; row < SIZE; row++) {
      Entry total = {};
#pragma unroll
      for (int k = 0; k < SIZE; k++) total.add_complex(matrix[SIZE * row + k].part, before[k]);
      x[2LL * own[row] + thread % 2] = total;
    }
  }
}
