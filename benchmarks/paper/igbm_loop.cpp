// The closed-form log-ODE step for IGBM given (W, H), as one would write it in C++.
// Usage: igbm_loop PATHS STEPS. Prints the seconds taken and the mean of y(T).
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

int main(int argc, char** argv) {
    if (argc != 3) return 2;
    const long paths = std::atol(argv[1]), steps = std::atol(argv[2]);
    const double a = 0.1, b = 0.04, sigma = 0.6, y0 = 0.06, h = 5.0 / steps;
    const double decay = (a + sigma * sigma / 2) * h;
    const double scale_W = std::sqrt(h), scale_H = std::sqrt(h / 12);

    std::mt19937_64 engine(0);
    std::normal_distribution<double> normal;
    double total = 0;
    const auto start = std::chrono::steady_clock::now();
    for (long path = 0; path < paths; ++path) {
        double y = y0;
        for (long step = 0; step < steps; ++step) {
            const double W = scale_W * normal(engine), H = scale_H * normal(engine);
            const double z = sigma * W - decay, growth = std::exp(z);
            const double phi = z == 0 ? 1 : (growth - 1) / z;
            const double areas = 1 - sigma * H + sigma * sigma * (0.6 * H * H + h / 30);
            y = growth * y + a * b * h * phi * areas;
        }
        total += y;
    }
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    std::printf("%.9f %.9f\n", taken.count(), total / paths);
}
