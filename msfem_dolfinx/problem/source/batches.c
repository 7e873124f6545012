/* The loop of batches.py. FFCx's kernel stands above this, and so do the sizes and these macros:
 * KERNEL is its name, and COEFFICIENTS(X) lists X(number, first entry, dofs, block size). */

#define UNROLLED _Pragma("GCC unroll 64")

/* The values of BATCH cells lie side by side, so one instruction serves several cells. */
enum { BATCH = 32 };

#define GATHER(k, first, dofs, block)                                                        \
  UNROLLED for (int i = 0; i < dofs * block; i++) values[first + i][b] =                     \
      arrays[k][(size_t)dofmaps[k][cell * dofs + i / block] * block + i % block];

void assemble(int count, const int *restrict cells, const int *restrict dofmap,
              const double *const *arrays, const int *const *dofmaps, const double *constants,
              const double *restrict x, const int *restrict vertices, double *restrict vector) {
  double shared[3 * CORNERS], c[CONSTANTS + 1];
  for (int i = 0; i < CONSTANTS; i++) c[i] = constants[i];
  for (int i = 0; i < 3 * CORNERS * (count > 0); i++)
    shared[i] = x[(size_t)3 * vertices[i / 3] + i % 3];

  for (int start = 0; start < count; start += BATCH) {
    const int filled = count - start < BATCH ? count - start : BATCH;
    double values[VALUES + 1][BATCH], corners[3 * CORNERS][BATCH], results[NODES][BATCH];
    /* The last cell fills the last batch, so every cell meets the same instructions. */
    for (int b = 0; b < BATCH; b++) {
      const size_t cell = cells[start + (b < filled ? b : filled - 1)];
      COEFFICIENTS(GATHER)
      UNROLLED for (int i = 0; i < 3 * CORNERS * !CONGRUENT; i++)
        if (i % 3 < DIMENSION) corners[i][b] = x[(size_t)3 * vertices[cell * CORNERS + i / 3] + i % 3];
    }
    for (int b = 0; b < BATCH; b++) {
      double w[VALUES + 1], own[3 * CORNERS], A[NODES];
      UNROLLED for (int i = 0; i < VALUES; i++) w[i] = values[i][b];
      UNROLLED for (int i = 0; i < 3 * CORNERS; i++)
        own[i] = CONGRUENT || i % 3 >= DIMENSION ? shared[i] : corners[i][b];
      UNROLLED for (int i = 0; i < NODES; i++) A[i] = 0;
      KERNEL(A, w, c, own, 0, 0, 0);
      UNROLLED for (int i = 0; i < NODES; i++) results[i][b] = A[i];
    }
    for (int b = 0; b < filled; b++)
      UNROLLED for (int i = 0; i < NODES; i++)
        vector[dofmap[(size_t)cells[start + b] * NODES + i]] += results[i][b];
  }
}
