/* Products with sparse matrices that are stored by rows. cholesky.c stands above this. */

#include <stddef.h>

static inline void strip(int width, int entries, const int *columns, const double *values,
                         const double *restrict dense, size_t stride, double *restrict found) {
  double sums[16] = {0};
  for (int k = 0; k < entries; k++)
#pragma omp simd
    for (int j = 0; j < width; j++) sums[j] += values[k] * dense[columns[k] * stride + j];
  for (int j = 0; j < width; j++) found[j] = sums[j];
}

/* The sums of a strip of columns stay in registers. The last strip may overlap the one before. */
static inline void strips(int width, int height, int count, const int *rows, const int *columns,
                          const double *values, const double *dense, double *found) {
  for (size_t i = 0; i < (size_t)height; i++)
    for (int next = 0; next < count; next += width) {
      const int j = next + width > count ? count - width : next;
      strip(width, rows[i + 1] - rows[i], columns + rows[i], values + rows[i], dense + j, count,
            found + i * count + j);
    }
}

/* `dense` and `found` have `count` columns. */
void multiply(int height, int count, const int *rows, const int *columns, const double *values,
              const double *dense, double *found) {
  if (count >= 16) strips(16, height, count, rows, columns, values, dense, found);
  else if (count >= 8) strips(8, height, count, rows, columns, values, dense, found);
  else if (count >= 4) strips(4, height, count, rows, columns, values, dense, found);
  else strips(1, height, count, rows, columns, values, dense, found);
}

/* Adds (U + Uᵀ) x to `found`. U is stored in blocks of 4 x 4, each of which is read once. */
void multiply_symmetric(int height, const int *rows, const int *columns, const double *values,
                        const double *restrict x, double *restrict found) {
  for (size_t i = 0; i < (size_t)height; i++) {
    Quad sums[4] = {{0}};
    for (int k = rows[i]; k < rows[i + 1]; k++, values += 16) {
      const size_t j = columns[k];
      Quad mirrored = {0};
      __builtin_prefetch(values + AHEAD), __builtin_prefetch(values + AHEAD + 8);
      for (int r = 0; r < 4; r++) {
        sums[r] += QUAD(values + 4 * r) * QUAD(x + 4 * j);
        mirrored += QUAD(values + 4 * r) * x[4 * i + r];
      }
      QUAD(found + 4 * j) += mirrored;
    }
    for (int r = 0; r < 4; r++)
      found[4 * i + r] += (sums[r][0] + sums[r][2]) + (sums[r][1] + sums[r][3]);
  }
}
