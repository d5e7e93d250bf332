import cupy


class csr_matrix:
    def __init__(self, matrix):
        self._matrix, self.data = matrix, cupy.asarray(matrix.data)

    def get(self):
        return self._matrix.copy()
