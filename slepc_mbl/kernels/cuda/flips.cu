// The basis of all states, on one rank. A term flips some bits of the row's number, and its entry
// may depend on the lowest few of them.

struct Matrix {
  long long rows, threads;
  const int* flips;
  const Real* values;
  const Real* diagonal;
};

template <class Visit>
__device__ void each_row(const Matrix& matrix, const Entry* __restrict__ x, const Entry*,
                         Visit visit) {
  FOR_EACH_THREAD(thread, matrix.rows) {
    const int row = thread;
    Entry hopping = {};
#pragma unroll 8
    for (int term = 0; term < TERMS; term++)
      hopping.add(matrix.values[term * VALUES + row % VALUES], x[row ^ matrix.flips[term]]);
    visit(row, hopping, matrix.diagonal[row]);
  }
}
