// Stored entries, in the groups of rows that kernels/stored/groups.py describes. A thread takes a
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

template <class Visit>
__device__ void each_row(const Matrix& matrix, const Entry*, const Entry* __restrict__ halo,
                         Visit visit) {
  FOR_EACH_THREAD(row, matrix.rows) {
    const Start first = matrix.starts[row / GROUP], stop = matrix.starts[row / GROUP + 1];
    const int member = row % GROUP;
    Entry hopping = {};
    for (long long run = first.runs; run < stop.runs; run++)
      hopping.add(matrix.values[matrix.run_codes[run]], halo[matrix.run_columns[run] + member]);
    for (long long at = GROUP * first.singles + member; at < GROUP * stop.singles; at += GROUP)
      hopping.add(matrix.values[matrix.codes[at]], halo[matrix.columns[at]]);
    visit(row, hopping, matrix.diagonal[row]);
  }
}
