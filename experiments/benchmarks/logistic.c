/* A floor for the time of a batch: Newton's method for 200 x 5 logistic fits, with no safeguards and no errors. */
#include <math.h>
#include <string.h>

enum { ROWS = 200, COLUMNS = 5, MOST_STEPS = 25 };

static double dot(const double *a, const double *b) {
  double total = 0;
  for (int i = 0; i < ROWS; i++) total += a[i] * b[i];
  return total;
}

/* Solves the system whose right side is its last column, in place. It is positive definite, so needs no pivots. */
static void solve(double system[COLUMNS][COLUMNS + 1]) {
  for (int pivot = 0; pivot < COLUMNS; pivot++) {
    double inverse = 1 / system[pivot][pivot];
    for (int k = 0; k <= COLUMNS; k++) system[pivot][k] *= inverse;
    for (int j = 0; j < COLUMNS; j++) {
      double factor = j == pivot ? 0 : system[j][pivot];
      for (int k = 0; k <= COLUMNS; k++) system[j][k] -= factor * system[pivot][k];
    }
  }
}

static void fit_one(const double *design, const double *y, double *coef) {
  double columns[COLUMNS][ROWS], weighted[ROWS], weight[ROWS], residual[ROWS];
  for (int j = 0; j < COLUMNS; j++)
    for (int i = 0; i < ROWS; i++) columns[j][i] = design[i * COLUMNS + j];
  memset(coef, 0, COLUMNS * sizeof *coef);
  double decrement = 1;
  for (int step = 0; step < MOST_STEPS && decrement >= 1e-10; step++) {
    for (int i = 0; i < ROWS; i++) {
      double eta = 0;
      for (int j = 0; j < COLUMNS; j++) eta += columns[j][i] * coef[j];
      double mean = 1 / (1 + exp(-eta));
      residual[i] = y[i] - mean;
      weight[i] = mean - mean * mean;
    }
    double system[COLUMNS][COLUMNS + 1], score[COLUMNS];
    for (int j = 0; j < COLUMNS; j++) {
      for (int i = 0; i < ROWS; i++) weighted[i] = weight[i] * columns[j][i];
      for (int k = 0; k <= j; k++) system[j][k] = system[k][j] = dot(weighted, columns[k]);
      system[j][COLUMNS] = score[j] = dot(residual, columns[j]);
    }
    solve(system);
    decrement = 0;
    for (int j = 0; j < COLUMNS; j++) {
      coef[j] += system[j][COLUMNS];
      decrement += system[j][COLUMNS] * score[j];
    }
  }
}

void fit(long count, const double *designs, const double *responses, double *coef) {
#pragma omp parallel for
  for (long set = 0; set < count; set++)
    fit_one(designs + set * ROWS * COLUMNS, responses + set * ROWS, coef + set * COLUMNS);
}
