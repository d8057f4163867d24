// The limit for benchmarks/systems.py: its three solves with the same methods and the same
// generator, as loops over a block of paths that the compiler turns into vector code.
#include <math.h>
#include <stdint.h>

enum { BLOCK = 32, ASSETS = 5 };
typedef double Row[BLOCK];
#define PATHS for (int p = 0; p < BLOCK; p++)
#define INLINE static inline __attribute__((always_inline))

INLINE void hash(uint32_t key, uint32_t words[2]) { // Threefry-2x32, with 20 rounds.
  static const int turns[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t keys[3] = {key, 1, key ^ 1 ^ 0x1BD11BDA};
  uint32_t u = words[0] + keys[0], v = words[1] + keys[1];
#pragma GCC unroll 20
  for (int round = 0; round < 20; round++) {
    int group = round / 4, turn = turns[group % 2][round % 4];
    u += v;
    v = (v << turn | v >> (32 - turn)) ^ u;
    if (round % 4 == 3) u += keys[(group + 1) % 3], v += keys[(group + 2) % 3] + group + 1;
  }
  words[0] = u, words[1] = v;
}

INLINE float quantile(uint32_t word) { // The fit behind diffrax_sig's to_normal.
  static const float top[] = {2.92879893e-5f, 9.99397702e-4f, 0.0118749104f,
                              0.0898296569f,  0.452393206f,   1.25331428f};
  static const float bottom[] = {1.00840084e-6f, 1.69783331e-4f, 2.27978321e-3f,
                                 0.0326706136f,  0.0991609302f,  1};
  float side = ((int32_t)word + 0.5f) / 2147483648.f, tail = fabsf(side);
  float w = -logf(tail * (2 - tail)), above = top[0], below = bottom[0];
#pragma GCC unroll 5
  for (int k = 1; k < 6; k++) above = above * w + top[k], below = below * w + bottom[k];
  return (copysignf(1, side) - side) * above / below;
}

INLINE void draw(int first, int step, int count, Row *normals) {
  uint32_t bits[count + 1][BLOCK];
  for (int pair = 0; pair < count; pair += 2) PATHS {
    uint32_t words[2] = {step, pair};
    hash(first + p, words);
    bits[pair][p] = words[0], bits[pair + 1][p] = words[1];
  }
  for (int k = 0; k < count; k++) PATHS normals[k][p] = quantile(bits[k][p]);
}

INLINE void sine(const double *y, double *f) { f[0] = sin(y[0]); }

INLINE void convection(const double *y, double *f) {
  f[0] = 10 * (y[1] - y[0]);
  f[1] = y[0] * (28 - y[2]) - y[1];
  f[2] = y[0] * y[1] - 8. / 3 * y[2];
}

// ShiftedRalston given W, H and K, from y = 1. It writes each path's first coordinate.
INLINE void additive(void drift(const double *, double *), int size, double sigma,
                     int paths, int steps, double *ends) {
  const double h = 1. / steps, scale = sigma * sqrt(h);
  for (int first = 0; first < paths; first += BLOCK) {
    Row y[3], z[9];
    for (int i = 0; i < size; i++) PATHS y[i][p] = 1;
    for (int step = 0; step < steps; step++) {
      draw(first, step, 3 * size, z);
      PATHS {
        double stage[3], rise[3], f0[3], f1[3];
        for (int i = 0; i < size; i++) {
          double W = z[i][p], H = z[size + i][p] * sqrt(1. / 12);
          double K = z[2 * size + i][p] * sqrt(1. / 720), lead = W - 12 * K;
          double square = lead * lead + 12. / 5 * H * H + 432. / 7 * K * K + 18. / 35;
          rise[i] = scale * copysign(sqrt(square), lead);
          stage[i] = y[i][p] + scale * (W / 2 + H) - rise[i] / 2;
        }
        drift(stage, f0);
        for (int i = 0; i < size; i++) stage[i] += 2. / 3 * (h * f0[i] + rise[i]);
        drift(stage, f1);
        for (int i = 0; i < size; i++) y[i][p] += h / 4 * (f0[i] + 3 * f1[i]) + scale * z[i][p];
      }
    }
    PATHS ends[first + p] = y[0][p];
  }
}

void oscillator(int paths, int steps, double *ends) { additive(sine, 1, 1, paths, steps, ends); }

void lorenz(int paths, int steps, double *ends) { additive(convection, 3, 3, paths, steps, ends); }

INLINE double grown(double a) { return 1 + a * (1 + a * (1. / 2 + a * (1. / 6 + a / 24))); }

// HighOrderStrang, in which each flow multiplies a price by a Taylor polynomial of exp.
void basket(int paths, int steps, double *ends) {
  const double h = 1. / steps, outer = (3 - sqrt(3)) / 6, rate = 0.05 - 0.2 * 0.2 / 2;
  const double drift = pow(grown(rate * h * outer), 2) * grown(rate * h * (1 - 2 * outer));
  for (int first = 0; first < paths; first += BLOCK) {
    Row y[ASSETS], z[2 * ASSETS];
    for (int i = 0; i < ASSETS; i++) PATHS y[i][p] = 100;
    for (int step = 0; step < steps; step++) {
      draw(first, step, 2 * ASSETS, z);
      PATHS {
        double W = 0, H = 0;
#pragma GCC unroll 5
        for (int i = 0; i < ASSETS; i++) {
          double scale = 0.1 * sqrt(h / (i + 1));
          W += z[i][p], H += z[ASSETS + i][p];
          y[i][p] *= drift * grown(scale * (W + H)) * grown(scale * (W - H));
        }
      }
    }
    PATHS ends[first + p] = y[0][p];
  }
}
