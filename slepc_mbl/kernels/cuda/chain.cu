// The chain, with no stored entries. A *line* holds the rows that share their high sites, with a
// column for each low word. A bond among the high sites reads the same column of another line, so a
// warp's loads are adjacent. A bond among the low sites reads within a line, from the L1 cache.

// A warp's work: some columns of a few lines that have the same low words.
struct Strip { int first_line, lines, first_column, columns, first_word; };

// The first rows of a line, and of the lines that it reads.
struct alignas(16) Line { int own, inner, end_spins, high_bonds, split, closing, high[HIGH_BONDS]; };

struct Matrix {
  long long rows, threads;
  const Strip* strips;
  const Line* lines;
  const short* of_word;  // see the enum
  const Real* low_diagonal;
  const Real* line_diagonal;
};

// The rows of `of_word`. Those before END_SPINS have the column that a bond leads to: first for the
// bonds among low sites, with -1 where the spins are alike, and then for the two that leave them.
enum { SPLIT = LOW_BITS - 1, CLOSING, END_SPINS };

template <class Visit>
__device__ void each_row(const Matrix& matrix, const Entry* __restrict__ x,
                         const Entry* __restrict__ halo, Visit visit) {
  FOR_EACH_THREAD(thread, matrix.threads) {
    const Strip strip = matrix.strips[thread / 32];
    const int lane = thread % 32, column = strip.first_column + lane, word = strip.first_word + lane;
    if (lane >= strip.columns) continue;
    int of_word[END_SPINS + 1];
#pragma unroll
    for (int k = 0; k <= END_SPINS; k++) of_word[k] = matrix.of_word[(k << LOW_BITS) + word];

    for (int number = strip.first_line; number < strip.first_line + strip.lines; number++) {
      const Line line = matrix.lines[number];
      const int opposed = line.end_spins ^ of_word[END_SPINS];
      Entry hopping = {};
      auto add_flip = [&](int row) {
        hopping.add(0.5f, HAS_HALO && row >= matrix.rows ? halo[row - matrix.rows] : x[row]);
      };
#pragma unroll
      for (int bond = 0; bond < HIGH_BONDS; bond++)
        if (bond < line.high_bonds) add_flip(line.high[bond] + column);
      if (opposed & 1) add_flip(line.split + of_word[SPLIT]);
      if (PERIODIC && opposed & 2) add_flip(line.closing + of_word[CLOSING]);
#pragma unroll
      for (int bond = 0; bond < SPLIT; bond++)
        if (of_word[bond] >= 0) add_flip(line.inner + of_word[bond]);
      const Real low_energy = matrix.low_diagonal[(line.end_spins << LOW_BITS) + word];
      visit(line.own + column, hopping, low_energy + matrix.line_diagonal[number]);
    }
  }
}
