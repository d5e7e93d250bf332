// Stored entries, in the octets of rows that kernels/stored/octets.py describes. A thread takes a
// row. The halo holds every row that is read, so on one rank it is x itself.

struct Start { long long runs, singles; };

struct Matrix {
  long long rows, threads;
  const Start* starts;
  const COLUMN* run_columns;
  const CODE* run_codes;
  const COLUMN* columns;
  const CODE* codes;
  const Real* values;
  const Real* diagonal;
};

__device__ void add_term(Entry& sum, const Real* values, long long code, const Entry x) {
  if (IS_COMPLEX) sum.add_complex(values + 2 * code, x);
  else sum.add(values[code], x);
}

template <class Visit>
__device__ void each_row(const Matrix& matrix, const Entry*, const Entry* __restrict__ halo,
                         Visit visit) {
  FOR_EACH_THREAD(row, matrix.rows) {
    const Start first = matrix.starts[row / OCTET], stop = matrix.starts[row / OCTET + 1];
    const int member = row % OCTET;
    Entry hopping = {};
    for (long long run = first.runs; run < stop.runs; run++)
      add_term(hopping, matrix.values, matrix.run_codes[run], halo[matrix.run_columns[run] + member]);
    for (long long at = OCTET * first.singles + member; at < OCTET * stop.singles; at += OCTET)
      add_term(hopping, matrix.values, matrix.codes[at], halo[matrix.columns[at]]);
    visit(row, hopping, matrix.diagonal[row]);
  }
}
